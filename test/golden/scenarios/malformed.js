// Committed batches may hold any bytes. These pin which requests are left out, and which are not.
import { concat, message, varint } from "../bytes.js";
import { fails } from "../recording/claims.js";
import { ADMIN, again, encodeSigned, READER, WRITER } from "../recording/clients.js";
import {
  access,
  addReads,
  copies,
  KIB,
  MIB,
  NOTHING,
  padTo,
  range,
  raw,
  ROLES,
} from "../recording/commands.js";
import { encodeBatch } from "../recording/log-writer.js";

const DROPPED = { outcome: "dropped" };
/** The order of Ed25519's base point. */
const GROUP_ORDER = 2n ** 252n + 27742317777372353535851937790883648493n;

/** Endings that a decoder skips, and endings that spoil the whole message. */
const SKIPPED_ENDINGS = [
  message({ 14: "unknown", 15: 2n ** 64n - 1n }),
  [0x79, 1, 2, 3, 4, 5, 6, 7, 8, 0x7d, 1, 2, 3, 4], // Fixed-width fields.
  [0x7b, 0x08, 1, 0x7c], // A group.
  [0x08, 1], // Field 1, with the wrong wire type.
  [0], // A zero tag, as the last byte.
  [0x7c], // The end of a group, as the last byte.
  [0xf8, 0x80, 0x80, 0x80, 0x00, 1], // A tag that is longer than it need be.
];
const SPOILING_ENDINGS = [
  [0, 0],
  [0x7c, 0x78, 1],
  [0x7e], // Wire types 6 and 7 do not exist.
  [0x7f],
  [0x78], // A tag without its value.
  [0x78, 0x80],
  [0x7a, 2, 1], // A length past the end.
  [0x7b, 0x08, 1], // A group that never ends.
];

function signatures(log) {
  const forged = (change, options) => {
    const request = log.session().request([NOTHING], { ...DROPPED, ...options });
    return { ...request, signature: change(request.signature) };
  };
  const same = (signature) => signature;
  const flipped = (at) => (signature) => signature.map((byte, i) => (i === at ? byte ^ 1 : byte));
  function unreduced(signature) {
    const scalar = BigInt(`0x${Buffer.from(signature.subarray(32)).reverse().toString("hex")}`);
    const bytes = Buffer.from((scalar + GROUP_ORDER).toString(16).padStart(64, "0"), "hex");
    return concat(signature.subarray(0, 32), bytes.reverse());
  }
  log.block([
    log.session().request([NOTHING]),
    ...[flipped(0), flipped(40), unreduced, () => undefined].map((change) => forged(change)),
    forged((signature) => signature.subarray(0, 63)),
    forged((signature) => concat(signature, [0])),
    forged(same, { key: READER.key }),
    forged(same, { purpose: "assign" }),
    forged(same, { fingerprint: "00".repeat(32) }),
    log.session().request([NOTHING]),
  ]);

  // Under the neutral point as a key, this signature fits every message, but libsodium refuses it.
  const neutral = concat([1], Buffer.alloc(31));
  log.block([
    log.session(ADMIN).request([access.grant(neutral, "neutral", ROLES.writer)]),
    forged(() => concat(neutral, Buffer.alloc(32)), { key: neutral }),
  ]);

  // The same body with a good signature and a bad one, all through a long batch.
  const good = log.session().request([]);
  const bad = { ...again(good, "dropped"), signature: flipped(0)(good.signature) };
  log.block(range(130).map((i) => ([0, 63, 64, 128].includes(i) ? bad : good)));
}

export const malformedBatches = {
  cluster: { protocol: "hybster" },
  write(log) {
    const fresh = () => log.session().request([NOTHING]);
    const kept = (edit, request = fresh()) => log.block([request], edit(encodeBatch([request])));
    const lost = (edit) => log.block([], edit(encodeBatch([fresh()])));

    // Even a first block that holds nothing readable writes the founders' rows.
    lost(() => concat("not a batch"));
    lost((batch) => batch.subarray(0, -1));
    for (const ending of SKIPPED_ENDINGS) kept((batch) => concat(batch, ending));
    for (const ending of SPOILING_ENDINGS) lost((batch) => concat(batch, ending));

    // An empty request spoils only itself. One whose wrapping is broken spoils the batch.
    kept((batch) => concat(message({ 1: "" }), batch));
    lost((batch) => concat(batch, message({ 1: concat([0x0a, 9]) })));
    // Of two bodies in one Signed, the last counts.
    const request = fresh();
    log.block([request], message({ 1: concat(message({ 1: "other" }), encodeSigned(request)) }));

    // A batch may take 32,768 reads, of which a request takes 6. Nothing else limits their number.
    kept((batch) => addReads(batch, 32_768 - 6));
    lost((batch) => addReads(batch, 32_769 - 6));
    const last = fresh();
    log.block([last], encodeBatch([...copies(4096, {}), last]));

    signatures(log);
    log.snapshot();
  },
};

export const malformedRequests = {
  cluster: { protocol: "pbft", replicas: 4 },
  write(log) {
    const request = (options, commands = [NOTHING]) => log.session().request(commands, options);
    const dropped = (options, commands) => request({ ...DROPPED, ...options }, commands);
    const ending = (bytes) => ({ edit: (body) => concat(body, bytes) });

    log.block([
      dropped({ edit: () => concat() }),
      dropped({ key: WRITER.key.subarray(1) }),
      dropped({ key: concat(WRITER.key, [0]) }),
      ...[0, 15, 17].map((bytes) => dropped({ nonce: Buffer.alloc(bytes) })),
      request({ coordinator: 3 }),
      dropped({ coordinator: 4 }),
      dropped({ target: 2 }),
      dropped({ target: 2n ** 64n - 1n }),
    ]);
    log.block([
      request({ openedAt: 2 ** 48 - 1, outcome: "expired" }),
      dropped({ openedAt: 2 ** 48 }),
      request({ first: 2 ** 48 - 1, outcome: "retry" }),
      dropped({ first: 2 ** 48 }),
      request({ acknowledged: 2 ** 53 - 1 }),
      dropped({ acknowledged: 2n ** 53n }),
      // Fields of 32 bits lose what lies above them.
      request({ coordinator: 2 ** 32 + 1, target: 2 ** 32 }),
    ]);
    log.block([
      ...SKIPPED_ENDINGS.map((bytes) => request(ending(bytes))),
      ...SPOILING_ENDINGS.map((bytes) => dropped(ending(bytes))),
      // The last of two values counts, and a number may be longer than it need be.
      request({ target: 2, ...ending(message({ 7: 0 })) }),
      request(ending(concat(varint(5 * 8), [0x80, 0x80, 0x80, 0x80, 0x00]))),
    ]);

    log.block([request({}, copies(1024, NOTHING)), dropped({}, copies(1025, NOTHING))]);
    // A request may take 4,096 reads, of which its key, its nonce and one command take 6.
    const withReads = (reads) => ({ edit: (body) => addReads(body, reads - 6) });
    log.block([request(withReads(4096)), dropped(withReads(4097))]);

    const blank = (bytes) => fails(raw(" ".repeat(bytes)), "application: SyntaxError");
    log.block([request({}, [blank(2 * MIB)])]);
    log.block([dropped({}, [NOTHING, blank(2 * MIB + 1)])]);
    const withBytes = (bytes) => ({ edit: (body) => padTo(body, bytes) });
    log.block([request(withBytes(2 * MIB + 64 * KIB))]);
    log.block([dropped(withBytes(2 * MIB + 64 * KIB + 1))]);
    log.snapshot();
  },
};
