/** Snapshots serve a replica that is slow to write or to fetch them. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { encodeCommand } from "../../dist/apps/kv/codec.js";
import { TICKS_PER_TIMEOUT } from "../../dist/core/env.js";
import { Catalogue } from "../../dist/core/snapshots/catalogue.js";
import { KIB } from "../../dist/formats/limits.js";
import { checkOutcome } from "../../dist/tools/sim/checkers/outcome.js";
import { inject } from "../support/faults.js";
import { cluster, contentOf, events } from "./scenarios/story.js";

const SLOW = 2;
const PUT = encodeCommand({
  $case: "put",
  value: { key: Buffer.from("k"), value: Buffer.alloc(KIB) },
});

const PEERS = {
  "peers that forget old certificates, as the first release does": (sim) =>
    sim.drop(
      (envelope) =>
        envelope.kind === "offer" &&
        contentOf(envelope).height < sim.report(envelope.from).snapshotHeight,
    ),
  "peers whose shares are lost": (sim) =>
    sim.drop(({ to, kind }) => to === SLOW && kind === "share"),
  "only one live peer": (sim) => sim.kill(1),
};

for (const [peers, arrange, version] of Object.entries(PEERS).flatMap((setting) => [
  [...setting, 1],
  [...setting, 2],
])) {
  test(`version ${version}: a slow writer trims its log under load, beside ${peers}`, () => {
    const sim = cluster("destiny", { version, rules: { snapshotLogBytes: 16 * KIB } });
    sim.run(2000);
    arrange(sim);
    const { stores, process } = sim.host(SLOW);
    const write = stores.snapshots.writeChunk.bind(stores.snapshots);
    const fired = inject("the slow write");
    stores.snapshots.writeChunk = (hash, data, done) =>
      write(hash, data, () => (fired(), process.after(300, done)));
    const trims = events(sim, ({ step }, id) => id === SLOW && step === "log-trimmed");

    const client = sim.client();
    for (const endMs = sim.nowMs + 4000; sim.nowMs < endMs;) {
      sim.finish(client.submit(PUT));
      sim.run(20);
    }
    assert.ok(trims.length >= 3, `${trims.length} trims`);
    for (const id of sim.live()) {
      const { height, snapshotHeight } = sim.report(id);
      assert.ok(snapshotHeight > height / 4, `r${id}: ${snapshotHeight} of ${height}`);
    }
    checkOutcome(sim);
  });
}

test("a peer that keeps asking for an old snapshot does not take another peer's lease", () => {
  const snapshots = { saveCertificates: (_, done) => done() };
  const env = { ticks: 0, snapshots, tuning: { timeoutMs: 1000 } };
  const catalogue = new Catalogue(env, () => {});
  const shared = Buffer.from("shared");
  const root = (height) => Buffer.of(height);
  const add = (height) => catalogue.add({ height, root: root(height) }, { chunks: [shared] });
  const held = () => [1, 2, 3, 4].filter((height) => catalogue.at(height));

  add(1);
  catalogue.noteFetch(1, root(1), 0);
  add(2);
  catalogue.noteFetch(2, root(2), 0);
  add(3);
  catalogue.noteFetch(2, shared, 0);
  add(4);
  assert.deepEqual(held(), [1, 2, 4]);

  catalogue.noteFetch(1, root(2), 0);
  catalogue.tick();
  assert.deepEqual(held(), [2, 4], "a peer has one lease");
  env.ticks += 200;
  catalogue.tick();
  assert.deepEqual(held(), [4]);
});

test("a peer cannot keep a superseded snapshot by asking for it for ever", () => {
  const snapshots = { saveCertificates: (_, done) => done() };
  const env = { ticks: 0, snapshots, tuning: { timeoutMs: 1000 } };
  const catalogue = new Catalogue(env, () => {});
  const add = (height) => catalogue.add({ height, root: Buffer.of(height) }, { chunks: [] });
  const keepAsking = (timeouts) => {
    for (let i = 0; i < timeouts * TICKS_PER_TIMEOUT; i++, env.ticks++) {
      catalogue.noteFetch(1, Buffer.of(1), 0);
      catalogue.tick();
    }
  };

  add(1);
  keepAsking(1);
  add(2);
  keepAsking(59);
  assert.ok(catalogue.at(1));
  keepAsking(2);
  assert.equal(catalogue.at(1), undefined);
});
