// Version 2: a command of the key-value store, and an access command, has one encoding.
import { concat, message } from "../bytes.js";
import { fails } from "../recording/claims.js";
import { ADMIN, clientKey } from "../recording/clients.js";
import { access, raw } from "../recording/commands.js";

const PUT = message({ 1: "k", 2: "v" });
const GET = message({ 2: message({ 1: "k" }) });
const UNKNOWN = message({ 15: 1 });
const txn = (fields) => message({ 6: message(fields) });
const comparing = (...parts) => txn({ 1: concat(...parts) });

/** Bytes that version 1 runs as a command of the store, by what is wrong with them. */
export const ODD_COMMANDS = {
  "a transaction that comes twice": concat(txn({ 2: message({ 1: PUT }) }), txn({})),
  "a put that comes twice": message({ 1: [PUT, message({ 1: "other" })] }),
  "two kinds of command": concat(message({ 1: PUT }), GET),
  "a key that comes twice": message({ 1: concat(message({ 1: "other" }), PUT) }),
  "an operation that comes twice": txn({ 2: message({ 1: [PUT, message({ 1: "other" })] }) }),
  "a value and a revision": comparing(message({ 1: "k", 3: "v", 4: 1 })),
  "an unknown field": concat(GET, UNKNOWN),
  "an unknown field in an operation": txn({ 2: message({ 1: concat(PUT, UNKNOWN) }) }),
  "a known field of another type": concat(GET, message({ 1: 1 })),
  "the value before the key": message({ 1: concat(message({ 2: "v" }), message({ 1: "k" })) }),
  "branches in turns": message({ 6: concat(...[2, 3, 2].map((n) => message({ [n]: GET }))) }),
  "a long length": concat([0x0a, 0x86, 0], PUT),
  "a long length inside": message({ 2: concat([0x0a, 0x81, 0], "k") }),
  "a long tag": concat([0x92, 0], GET.subarray(1)),
  "a tag past 32 bits": concat([0x92, 0x80, 0x80, 0x80, 0x10], GET.subarray(1)),
  "a limit past 32 bits": message({ 5: message({ 3: 2 ** 32 + 1 }) }),
  "a long revision": comparing(message({ 1: "k" }), [0x20, 0x81, 0]),
  "a default that is written out": message({ 5: message({ 3: 0 }) }),
  "a default in a comparison": comparing(message({ 1: "k", 2: 0, 4: 0 })),
  "an empty value in an operation": txn({ 2: message({ 1: message({ 1: "k", 2: "" }) }) }),
  "a field that passes its message's end": concat([0x12, 2, 0x0a, 1], "k"),
  "a zero at the end": concat(GET, [0]),
};

const { key } = clientKey("guest");
const GRANT = message({ 1: key, 2: "guest", 3: 1 });

export const ODD_ACCESS_COMMANDS = {
  "a grant that comes twice": message({ 1: [message({ 1: key, 2: "boss", 3: 3 }), GRANT] }),
  "a grant and a list": message({ 1: GRANT, 2: "" }),
  "an unknown field": message({ 1: concat(GRANT, UNKNOWN) }),
  "a name that is not UTF-8": message({ 1: message({ 1: key, 2: concat([240, 144, 128]), 3: 1 }) }),
  "a role past 32 bits": message({ 1: message({ 1: key, 3: 2 ** 32 + 1 }) }),
  "a default that is written out": message({ 2: message({ 1: "" }) }),
  "a snapshot that is false": message({ 3: 0 }),
  "a snapshot that is 2": message({ 3: 2 }),
};

export const encodings = {
  cluster: { version: 2, protocol: "hybster", app: "kv" },
  write(log) {
    const session = log.session(ADMIN);
    const run = (commands) => log.block([session.request(commands)]);
    const refused = (commands, wrap) =>
      Object.values(commands).map((bytes) => fails(wrap(bytes), /canonical encoding/));
    run(refused(ODD_COMMANDS, raw));
    run(refused(ODD_ACCESS_COMMANDS, access.raw));

    const emptyPuts = [undefined, ""].map((value) => message({ 1: message({ 1: "k", 2: value }) }));
    const inOneof = [{ 3: "" }, { 4: 0 }].map((is) => comparing(message({ 1: "k", ...is })));
    const plain = [message({ 1: PUT }), GET, message({ 5: "" }), txn({})];
    run([...plain, ...emptyPuts, ...inOneof].map((bytes) => raw(bytes)));
    run([access.raw(message({ 1: GRANT })), access.list(), access.grant(key), access.snapshot()]);
  },
};
