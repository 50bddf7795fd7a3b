// Version 2: each budget of a key, one short of its bound and on it. Debts are in every digest, so
// these logs also pin the prices and what the key-value store reads.
import { message } from "../bytes.js";
import { fails, unreached } from "../recording/claims.js";
import { ADMIN, again, clientKey, READER, WRITER } from "../recording/clients.js";
import {
  access,
  copies,
  KIB,
  MIB,
  NOTHING,
  range,
  raw,
  ROLES,
  script,
} from "../recording/commands.js";
import { encodeBatch } from "../recording/log-writer.js";
import { writing } from "./commands.js";

const cluster = { version: 2, protocol: "hybster", rules: { snapshotLogBytes: 2 ** 40 } };

const refused = (session, options) => session.request([NOTHING], { outcome: "retry", ...options });

function idle(log, blocks) {
  for (let i = 0; i < blocks; i++) log.block([]);
}

/** Adds a block that admits so many writers, and gives their keys. */
function admit(log, count) {
  const keys = range(count).map((i) => clientKey(`writer ${i}`));
  const grants = keys.map(({ key, name }) => access.grant(key, name, ROLES.writer));
  log.block([log.session(ADMIN).request(grants)]);
  return keys;
}

/** A command costs 2, this read 4, and a write 4 and 1 for each 128 bytes. */
const costing = (cost) =>
  script(["times", 58_000, ["get", "x"]], ["put", "y", 128 * (cost - 2 - 4 * 58_000 - 4)]);

/** A command whose stored reply has this length, from 16 KiB to 2 MiB. */
const holding = (bytes) => script(["result", bytes - 38]);

export const costs = {
  cluster,
  write(log) {
    for (const short of [1, 0]) {
      const [busy, other] = log.open(2);
      const earlier = other.request([NOTHING]);
      log.block([earlier]);
      // A key in debt still gets its stored results, and acknowledges them. Other keys are served.
      log.block([
        busy.request([costing(240_000 - short), short ? NOTHING : unreached(NOTHING)]),
        again(earlier),
        refused(other, { acknowledged: 0 }),
        other.request([]),
        log.session(READER).request([NOTHING]),
      ]);
      log.block([other.request([NOTHING])]);
      idle(log, 2);
    }

    // An overflow of the stack has one price, whatever was read on the way, and blocks pay it off.
    const session = log.session();
    log.block([session.request([fails(script(["recurse"]), "application: RangeError")])]);
    for (let i = 0; i < 9; i++) log.block([refused(session)]);
    log.block([session.request([NOTHING])]);

    const reader = log.session(READER);
    log.block([
      log.session(ADMIN).request([script(["rows", "r", 2000, [1, 900]], ["put", "big", MIB])]),
      reader.request([script(["scan", { prefix: "r" }]), script(["get", "big"])]),
      reader.request([raw(`[${" ".repeat(300 * KIB)}]`)]),
    ]);
    log.block([reader.request([script(["scan", { prefix: "r", limit: 7 }])])]);

    // A session's requests run by their numbers, in the places that it has in the batch.
    const [a, b] = log.open(2);
    const [a0, b0, a1, a2] = [a, b, a, a].map((each) => each.request([NOTHING]));
    log.block([a0, b0, a1, a2], encodeBatch([a2, b0, a1, a0]));

    log.block([log.session(ADMIN).request([access.grant(READER.key)])]);
    log.snapshot();
  },
};

export const kvCosts = {
  cluster: { ...cluster, app: "kv" },
  write(log) {
    const put = (key, value) => raw(message({ 1: message({ 1: key, 2: value }) }));
    const atRevision = (key, revision) => message({ 1: key, 4: revision });
    const txn = (...compare) => raw(message({ 6: message({ 1: compare }) }));
    const session = log.session();
    log.block([session.request([put("a", Buffer.alloc(MIB)), put("b", "small")])]);
    const [a, b] = [atRevision("a", 1), atRevision("b", 2)];
    log.block([session.request([txn(...copies(512, [b, a]).flat())])]);
    log.block([session.request([txn(b, atRevision("a", 7))])]);
  },
};

export const storedResults = {
  cluster,
  write(log) {
    const [small, even, last, waiter, ...rest] = log.open(300);
    const [kept, lost] = [
      small.request([holding(32 * KIB - 1)]),
      even.request([holding(32 * KIB)]),
    ];
    const { height } = log.block([kept, lost]);
    for (let i = 0; i < 63; i += 3) {
      log.block(rest.slice(i, i + 3).map((session) => session.request([holding(2 * MIB)])));
    }
    const room = 2 * MIB - (64 * KIB - 1);
    log.block([last.request([holding(room - 1)]), waiter.request([NOTHING]), waiter.request([])]);
    log.block([
      last.request([holding(room)]),
      refused(waiter),
      log.session(READER).request([NOTHING]),
    ]);

    // A replay does not make an abandoned session look alive. One below an equal share is spared.
    idle(log, height + 254 - log.height);
    log.block([again(lost), refused(waiter)]);
    log.block([waiter.request([NOTHING])]);
    log.block([again(kept), again(lost, "expired"), refused(even, { acknowledged: 0 })]);
    log.block([even.request([NOTHING])]);
    log.block([again(lost, "released")]);
  },
};

export const repeats = {
  cluster,
  write(log) {
    const keys = [WRITER, READER, ...admit(log, 2)];
    const store = (key, bytes) => log.session(key).request([bytes ? holding(bytes - 16) : NOTHING]);
    const rounds = range(16).map(() => keys.map((key) => store(key, 2 * MIB)));
    for (const round of rounds) log.block(round);
    const [short, little, others] = [store(WRITER, 2 * MIB - 1), store(WRITER), store(ADMIN)];
    log.block([short, little, others]);

    const [first, ...own] = rounds.map(([request]) => again(request));
    const rest = rounds.flatMap((round) => round.slice(1).map((request) => again(request)));
    log.block([...own, again(short), again(little)]);
    log.block([...own, again(short), ...rest, again(others)]);
    // What has been read once is free, and no repeat keeps a new command waiting.
    const fresh = log.session().request([NOTHING]);
    log.block([
      ...own,
      first,
      again(little, "retry"),
      ...rest,
      again(others, "retry"),
      first,
      fresh,
    ]);
  },
};

export const overdueKeys = {
  cluster,
  write(log) {
    const sessions = admit(log, 7).map((key) => log.session(key));
    const [one, four, five, ...fillers] = sessions;
    const fill = () => fillers.map((session) => session.request([script(...writing(16 * MIB))]));
    const letIn = (session) => session.request([NOTHING, unreached(NOTHING)]);
    log.block([...fill(), refused(five)]);
    log.block([...fill(), refused(four)]);
    idle(log, 2);
    log.block([...fill(), refused(one)]);
    // Each is named for the blocks that it has waited.
    log.block([...fill(), letIn(one), refused(four), letIn(five), refused(one)]);
  },
};
