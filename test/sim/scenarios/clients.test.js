import assert from "node:assert/strict";
import { encodeCommand } from "../../../dist/apps/kv/codec.js";
import { VERSION_1 } from "../../../dist/core/rules/constants.js";
import { decode, encode } from "../../../dist/formats/codec.js";
import { Outcome, Request } from "../../../dist/formats/generated/client.js";
import { KvPage } from "../../../dist/formats/generated/kv.js";
import { NONCE_BYTES, RESULT_BYTES_MAX } from "../../../dist/formats/limits.js";
import { clientBytes } from "../../../dist/formats/statements.js";
import { checkOutcome } from "../../../dist/tools/sim/checkers/outcome.js";
import {
  assertCounted,
  cluster,
  contentOf,
  events,
  isDqbft,
  isProposal,
  story,
  takeSnapshot,
  TIMEOUT_MS,
} from "./story.js";

const INCR = encodeCommand({ $case: "incr", value: { key: Buffer.from("n"), by: "" } });
const ranCommand = ({ kind, fresh, results }) => kind === "request" && fresh && results.length > 0;

/** A session of one increment, signed by hand so that it can be sent anywhere at any time. */
function handmade(sim) {
  const client = sim.client();
  const body = encode(Request, {
    ...{ key: client.key.publicKey, nonce: sim.random.bytes(NONCE_BYTES), openedAt: 0 },
    ...{ coordinator: 0, first: 0, acknowledged: 0, target: 0, commands: [INCR] },
  });
  const signature = client.key.sign(clientBytes(sim.domain, "request", sim.keys.hash(body)));
  const value = { request: { body, signature }, urgent: false };
  const outcomes = [];
  client.tapReply = (_, { body }) => {
    if (body.$case === "reply") outcomes.push(body.value.outcome);
  };
  return { body, outcomes, send: (to) => client.send(to, { body: { $case: "submit", value } }) };
}

story("a retry after a snapshot, a transfer and a restart gets the first result", (protocol) => {
  const sim = cluster(protocol, { log: { segmentBytes: 2000 } });
  const [client, other] = [sim.client({ home: 2 }), sim.client()];
  const calls = [client.incr("n")];
  sim.finish(calls[0]);

  let lost = false;
  client.interceptReply = (_, { body }) => (lost ||= body.$case === "reply");
  client.intercept = () => lost;
  const retried = client.incr("n");
  sim.until("the reply is lost", () => lost);
  calls.push(retried, other.incr("n"));
  assert.equal(sim.finish(calls[2]), "3");

  sim.wipe(2);
  takeSnapshot(sim, other);
  sim.until("the log is trimmed", () => sim.counts.of("log-trimmed") >= sim.live().length);
  sim.start(2);
  sim.until("a transfer", () => sim.counts.of("transfer-finished") > 0 && sim.report(2).voting);
  sim.powerOff(sim.ids);
  sim.start(...sim.ids);

  assert.equal(retried.done, false);
  client.interceptReply = client.intercept = undefined;
  assert.equal(sim.finish(retried), "2");
  assert.ok(sim.counts.of("repeat-answered") > 0);
  assertCounted(sim, calls);
});

story("equal commands run twice, and one request sent everywhere runs once", (protocol) => {
  const sim = cluster(protocol);
  const client = sim.client();
  const count = () => sim.finish(client.get("n"));
  sim.finish(client.submit(INCR));
  sim.finish(client.submit(INCR));
  assert.equal(count(), "2");

  const { body, outcomes, send } = handmade(sim);
  const carriers = sim.record(
    (envelope) => isProposal(envelope) && Buffer.from(contentOf(envelope).payload).includes(body),
  );
  sim.ids.forEach(send);
  sim.until("every replica answers", () => outcomes.length === sim.replicas);
  assert.deepEqual(new Set(outcomes), new Set([Outcome.OUTCOME_RAN]));
  assert.equal(new Set(carriers.map(({ from }) => from)).size, isDqbft(sim) ? sim.replicas : 1);
  assert.equal(count(), "3");
  sim.history.clear();
  checkOutcome(sim);
});

story("a request replayed after its session's eviction is refused as expired", (protocol) => {
  const sim = cluster(protocol, { rules: { sessionsPerKey: 2 } });
  const { outcomes, send } = handmade(sim);
  send(0);
  sim.until("an answer", () => outcomes.length === 1);
  for (const home of [0, 1]) sim.finish(sim.client({ home }).incr("other"));
  assert.ok(sim.counts.of("session-evicted") > 0);

  const runs = events(sim, ranCommand);
  sim.run(100);
  runs.length = 0;
  sim.ids.forEach(send);
  sim.until("every replica answers", () => outcomes.length === 1 + sim.replicas);
  assert.deepEqual(outcomes, [Outcome.OUTCOME_RAN, ...sim.ids.map(() => Outcome.OUTCOME_EXPIRED)]);
  assert.deepEqual(runs, []);
  assert.equal(sim.finish(sim.client().get("n")), "1");
  sim.history.clear();
  checkOutcome(sim);
});

story("one key's history is linearizable through partitions, pauses and restarts", (protocol) => {
  const sim = cluster(protocol);
  const clients = [0, 1, 2].map((home) => sim.client({ home }));
  const calls = [];
  const work = (durationMs) => {
    for (const endMs = sim.nowMs + durationMs; sim.nowMs < endMs; sim.run(500)) {
      for (const client of clients.filter(({ waiting }) => waiting === 0)) {
        if (sim.random.chance(0.5)) client.get("n");
        else calls.push(client.incr("n"));
      }
    }
  };
  work(500);
  // The deposed primary keeps a client, which it must not serve from its stale state.
  const [few, rest] = [[0, clients[0].address], sim.ids.slice(1)];
  sim.partition(few, rest);
  work(4 * TIMEOUT_MS);
  const { primary } = sim.report(1);
  assert.notEqual(primary, 0);
  sim.heal();
  sim.pause(primary);
  work(3 * TIMEOUT_MS);
  sim.resume(primary);
  work(500);
  sim.powerOff(sim.ids, 0.5);
  sim.start(...sim.ids);
  work(TIMEOUT_MS);
  assertCounted(sim, calls);
  assert.ok([...sim.history].filter(({ kind }) => kind === "get").length > 3);
});

story("a result above the limit comes in pages, or as one clear error", (protocol) => {
  const sim = cluster(protocol);
  const client = sim.client();
  const run = ($case, value) => {
    const call = client.submit(encodeCommand({ $case, value }));
    sim.finish(call, TIMEOUT_MS);
    return call.answer;
  };
  const [a, b, none] = ["big/a", "big/b", ""].map((text) => Buffer.from(text));
  run("put", { key: a, value: Buffer.alloc(VERSION_1.scanBytesMax + 1) });
  run("put", { key: b, value: b });

  const list = (start) => decode(KvPage, run("list", { prefix: none, start, limit: 0 }).result);
  const keysOf = ({ entries }) => entries.map(({ key }) => Buffer.from(key));
  const first = list(none);
  assert.deepEqual([keysOf(first), keysOf(list(first.next))], [[a], [b]]);

  const get = { body: { $case: "get", value: { key: a } } };
  const success = Array(RESULT_BYTES_MAX / VERSION_1.scanBytesMax).fill(get);
  const { failed, result } = run("txn", { compare: [], success, failure: [] });
  assert.equal(failed, true);
  assert.match(Buffer.from(result).toString(), new RegExp(`limit of ${RESULT_BYTES_MAX} bytes`));
  assertCounted(sim, [client.incr("n")]);
});

story("a swallowed client moves within seconds, and a timeout says unknown", (protocol) => {
  const sim = cluster(protocol);
  const client = sim.client();
  sim.finish(client.incr("n"));
  sim.partition([client.address], [0]);
  assert.equal(sim.finish(client.incr("n"), 4 * TIMEOUT_MS), "2");
  assert.notEqual(client.session.replica, 0);

  // Only the answers are swallowed now, so the command does run.
  sim.cut(sim.ids, [client.address]);
  client.timeoutMs = 5 * TIMEOUT_MS;
  assert.throws(() => sim.finish(client.incr("n")), { code: "timeout", outcome: "unknown" });
  sim.heal();
  client.timeoutMs = Infinity;
  assert.equal(sim.finish(client.incr("n")), "4");
  checkOutcome(sim);
});
