/** Each checker is shown the fault that it exists for. weakenings.test.js does so for slot agreement. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { kvApp } from "../../dist/apps/kv/app.js";
import { LeaderMonitor } from "../../dist/core/pacemaker/monitor.js";
import { Pacemaker } from "../../dist/core/pacemaker/pacemaker.js";
import { Sessions } from "../../dist/core/rules/sessions.js";
import { decode } from "../../dist/formats/codec.js";
import { KvCommand } from "../../dist/formats/generated/kv.js";
import { RowIndex } from "../../dist/host/storage/state/row-index.js";
import { delaying } from "../../dist/tools/sim/adversaries/patient/delaying.js";
import { Monitor } from "../../dist/tools/sim/checkers/monitor.js";
import { checkOutcome } from "../../dist/tools/sim/checkers/outcome.js";
import { checkRate } from "../../dist/tools/sim/checkers/rate.js";
import { SimDisk } from "../../dist/tools/sim/disk.js";
import { simulate } from "../support/simulate.js";

function warmCluster(options) {
  const sim = simulate({ protocol: "destiny", replicas: 3, ...options });
  const client = sim.client();
  sim.finish(client.incr("n"));
  return { sim, client };
}

/** The story must pass, and must break the named promise once `spoil` has been called. */
async function catches(checker, story, spoil) {
  story();
  await spoil();
  assert.throws(story, { checker });
}

test("execution order: one replica's application gives another result", () => {
  const { sim, client } = warmCluster();
  // Until its state is on disk, a start would find the difference by itself.
  sim.run(1000);
  sim.install({ ...kvApp, execute: () => Uint8Array.of(1) }, 2);
  sim.start(2);
  client.incr("n");
  assert.throws(() => sim.run(2000), { checker: "execution-order" });
});

test("exactly once: every replica runs a retried request again", (t) =>
  catches(
    "exactly-once",
    () => {
      const { sim, client } = warmCluster();
      let lost = 0;
      client.interceptReply = (_, { body }) => body.$case === "reply" && lost++ === 0;
      assert.equal(sim.finish(client.incr("n")), "2");
    },
    () => t.mock.method(Sessions.prototype, "hasRun", () => false),
  ));

test("exactly once: a replica may start a state transfer in the middle of a block, and go on", () => {
  const monitor = new Monitor(3, 1, new Set(), () => true);
  const run = (replica, first) => {
    const request = { key: new Uint8Array(32), nonce: new Uint8Array(16), openedAt: 0, first };
    monitor.event(replica, { kind: "request", height: 1, request, fresh: true, results: [null] });
  };
  run(0, 0);
  run(0, 1);
  run(1, 0);
  monitor.event(1, { kind: "step", step: "transfer-started" });
  run(1, 1);
  assert.equal(monitor.violation, undefined);
  run(1, 1);
  assert.equal(monitor.violation.checker, "exactly-once");
});

test("linearizability: every replica answers reads from a stale cache", () => {
  const cache = new Map();
  const execute = (command, context) => {
    const result = kvApp.execute(command, context);
    const name = Buffer.from(command).toString("hex");
    if (decode(KvCommand, command).body.$case !== "get") return result;
    if (!cache.has(name)) cache.set(name, result);
    return cache.get(name);
  };
  const { sim, client } = warmCluster({ app: { ...kvApp, execute } });
  sim.finish(client.get("n"));
  sim.finish(client.incr("n"));
  assert.throws(() => checkOutcome(sim), { checker: "linearizability" });
});

test("self-contradiction: a leader's disk reports syncs that it has not done", (t) => {
  let lying = false;
  const { sync } = SimDisk.prototype;
  return catches(
    "self-contradiction",
    () => {
      const { sim, client } = warmCluster({ protocol: "pbft", replicas: 4 });
      const { disk } = sim.host(0);
      t.mock.method(disk, "sync", (process, path, target, done) =>
        lying ? process.after(1, done) : sync.call(disk, process, path, target, done),
      );
      const proposals = sim.record(({ kind }) => kind === "prePrepare");
      const release = sim.drop(({ kind }) => kind === "prePrepare");
      client.incr("n");
      sim.until("a proposal leaves", () => proposals.length > 0);
      sim.powerOff([0]);
      sim.cut([client.address], sim.ids);
      release();
      sim.start(0);
      sim.run(50);
      sim.finish(sim.client().put("other", "value"));
    },
    () => (lying = true),
  );
});

test("self-contradiction: a leader backs its proposal, and a replica that passes it on does not", () => {
  const monitor = new Monitor(3, 1, new Set(), () => true);
  const header = { view: 0, position: 1, digest: new Uint8Array(32) };
  const proposeAndForget = (replica) => {
    for (const body of [
      { $case: "prepare", value: { header, payload: Uint8Array.of(1) } },
      { $case: "viewChange", value: { certifiedTip: { certificate: { view: 0, position: 0 } } } },
    ]) {
      const value = { instance: 2, body: { $case: "hybster", value: { body } } };
      monitor.sent(replica, { body: { $case: "instance", value } });
    }
    return monitor.violation?.checker;
  };
  assert.deepEqual([1, 2].map(proposeAndForget), [undefined, "self-contradiction"]);
});

test("false blame: a correct replica sends what its peer rejects", () => {
  const { sim } = warmCluster();
  sim.post.send(1, 2, { body: undefined });
  assert.throws(() => sim.run(100), { checker: "false-blame", message: /empty-message/ });
});

test("halt: a correct replica throws", (t) => {
  const { sim } = warmCluster();
  t.mock.method(Pacemaker.prototype, "expire", () => assert.fail("planted"));
  assert.throws(() => sim.run(100), { checker: "halt", message: /planted/ });
});

test("progress: replicas never ask for another leader", (t) =>
  catches(
    "progress",
    () => {
      const { sim, client } = warmCluster();
      sim.kill(0);
      client.incr("n");
      checkOutcome(sim, [1, 2], 10_000);
    },
    () => t.mock.method(Pacemaker.prototype, "wish", () => undefined),
  ));

test("rate: a primary that is always just in time is never suspected", (t) =>
  catches(
    "rate",
    () => {
      const byzantine = { 0: [delaying({ orderMs: 600 })] };
      checkRate(simulate({ protocol: "destiny", replicas: 3, byzantine }), 11);
    },
    () => t.mock.method(LeaderMonitor.prototype, "rate", () => 0),
  ));

test("one state: a replica holds a row that no command wrote", () => {
  const sim = simulate({ protocol: "destiny", replicas: 3, version: 1 });
  checkOutcome(sim);
  sim.host(2).database.set("stray", Uint8Array.of(1));
  assert.throws(() => checkOutcome(sim), { checker: "one-state" });
});

test("one state: a replica has the same rows as the others, in other segments", (t) => {
  const sim = simulate({ protocol: "destiny", replicas: 3 });
  const { state } = sim.host(2).stores;
  const apply = state.apply.bind(state);
  t.mock.method(state, "apply", (writes, ready, { records: [engine, application], idle }) =>
    apply(writes, ready, { records: [[...engine, ...engine], application], idle }),
  );
  assert.throws(() => checkOutcome(sim), { checker: "one-state" });
});

test("stored state: an index has a row that the log lacks", () => {
  const { sim } = warmCluster();
  checkOutcome(sim);
  sim.host(2).database.set("\x01stray", new Uint8Array(15));
  assert.throws(() => checkOutcome(sim), { checker: "stored-state", message: /number of rows/ });
});

test("stored state: every replica forgets what a write replaces", (t) => {
  const { note } = RowIndex.prototype;
  t.mock.method(RowIndex.prototype, "note", function (...record) {
    note.apply(this, record);
  });
  const { sim } = warmCluster();
  assert.throws(() => checkOutcome(sim), { checker: "stored-state", message: /live bytes/ });
});
