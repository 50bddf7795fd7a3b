/** No peer can make a correct replica's log grow without bound, nor its disk's queue. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { encodeCommand } from "../../dist/apps/kv/codec.js";
import { claimBytes } from "../../dist/core/consensus/slotted/claims.js";
import { Trimmer } from "../../dist/core/snapshots/trimmer.js";
import { KIB, MIB, PAYLOAD_BYTES_MAX } from "../../dist/formats/limits.js";
import { unwrap, wrapShared } from "../../dist/tools/sim/adversaries/slotted/messages.js";
import { checkOutcome } from "../../dist/tools/sim/checkers/outcome.js";
import { inject } from "../support/faults.js";
import { cluster, events } from "./scenarios/story.js";

const NOTHING = new Uint8Array(0);
const INTERVAL = 128 * KIB;
const SMALL = { rules: { snapshotLogBytes: INTERVAL } };

const put = (bytes) =>
  encodeCommand({ $case: "put", value: { key: Buffer.from("k"), value: Buffer.alloc(bytes) } });

function logBytes(sim, id) {
  const files = [...sim.host(id).disk.files()];
  return files.reduce((sum, [path, size]) => sum + (path.endsWith(".log") ? size : 0), 0);
}

/** Writes for so many intervals, and gives the most that a replica's log held. */
function peakUnderLoad(sim, id, intervals) {
  const client = sim.client({ home: id });
  let peak = 0;
  for (let i = 0; i < intervals * 4; i++) {
    sim.finish(client.submit(put(INTERVAL / 4)));
    sim.run(60);
    peak = Math.max(peak, logBytes(sim, id));
  }
  return peak;
}

function restart(sim, id) {
  sim.powerOff([id]);
  sim.start(id);
  sim.until("it is back", () => sim.host(id).core);
}

function proposal(puppet, instance, { view, position }, payload) {
  const claim = { view, position, digest: puppet.crypto.hash(payload) };
  const signed = claimBytes({ env: puppet, id: instance }, "pre-prepare", claim);
  const header = { ...claim, signature: puppet.crypto.sign(signed) };
  return wrapShared(puppet, instance, { $case: "prePrepare", value: { header, payload } });
}

for (const protocol of ["dqpbft", "dqsbft"]) {
  test(`${protocol}: an abandoned proposal does not keep the log after it, and is not lost`, () => {
    const sim = cluster(protocol, { ...SMALL, byzantine: { 3: [] } });
    const puppet = sim.puppet(3);
    const payload = Buffer.from("only replica 2 has this");
    puppet.send(2, proposal(puppet, 3, { view: 0, position: 1 }, payload));
    sim.until("it is accepted", () => sim.probe(2).handles[3].instance.accepted(1));
    // The next view starts without replica 2's report, so it leaves the slot open.
    sim.drop(({ from, kind }) => from === 2 && kind === "viewChange");
    for (const id of [0, 1, 3]) sim.probe(id).wish(3, 1);
    sim.until("the view starts", () => sim.report(2).instances[3].view === 1);
    sim.run(100);
    sim.kill(3);
    sim.run(2000);

    assert.ok(peakUnderLoad(sim, 2, 12) < 4 * INTERVAL);
    restart(sim, 2);
    const found = sim.probe(2).handles[3].find(1, puppet.crypto.hash(payload));
    assert.deepEqual(Buffer.from(found), payload);
    checkOutcome(sim);
  });
}

test("a Hybster entry that is never committed does not keep the log after it", () => {
  const sim = cluster("destiny", SMALL);
  sim.run(2000);
  const payload = Buffer.from("only its leader has this");
  sim.drop(({ instance }) => instance === 2);
  sim.probe(2).propose(2, payload);

  assert.ok(peakUnderLoad(sim, 0, 12) < 4 * INTERVAL);
  assert.ok(logBytes(sim, 2) < 4 * INTERVAL);
  restart(sim, 2);
  const { chain } = sim.probe(2).handles[2];
  assert.equal(chain.committed, 0);
  assert.deepEqual(Buffer.from(chain.read(chain.at(1))), payload);
});

/** Replica 0 commits no-ops with the others, and shows replica 3 a rival for each. */
function rivals(protocol, rivalBytes, options) {
  const create = (puppet) => ({
    outgoing(to, message) {
      const { instance, body } = unwrap(message);
      if (to !== 3 || body?.$case !== "prePrepare" || body.value.payload.length > 0) return message;
      return proposal(puppet, instance, body.value.header, Buffer.alloc(rivalBytes, 1));
    },
  });
  const sim = cluster(protocol, { ...options, byzantine: { 0: [{ name: "rival", create }] } });
  const waste = () => {
    if (sim.probe(0).handles[0].instance.canPropose()) sim.probe(0).propose(0, NOTHING);
    sim.run(50);
  };
  return { sim, waste };
}

for (const protocol of ["pbft", "dqsbft"]) {
  test(`${protocol}: rival payloads are reclaimed, though no snapshot falls due`, () => {
    const rules = { snapshotLogBytes: MIB, pipelineDepth: 2 };
    const { sim, waste } = rivals(protocol, 64 * KIB, { rules });
    const client = sim.client({ home: 1 });
    let peak = 0;
    for (let slot = 1; slot <= 120; slot++) {
      waste();
      if (slot % 20 === 0) sim.finish(client.incr("n"));
      peak = Math.max(peak, logBytes(sim, 3));
    }
    assert.ok(sim.host(3).stores.journal.end() > 4 * MIB, "the rivals were written");
    assert.equal(sim.report(3).snapshotHeight, 0);
    assert.ok(peak < 2.5 * MIB, `${peak} bytes`);

    // With its state gone, the replica has nothing but the compacted log.
    sim.powerOff([3]);
    sim.host(3).database.clear();
    sim.start(3);
    const fetched = events(sim, ({ step }, id) => id === 3 && step === "entry-fetched");
    checkOutcome(sim);
    assert.ok(fetched.length < 20);
  });
}

test("a power cut at any point of a compaction loses nothing", () => {
  const rules = { snapshotLogBytes: 4 * MIB, pipelineDepth: 2 };
  const { sim, waste } = rivals("pbft", 512 * KIB, { rules, log: { segmentBytes: MIB / 4 } });
  const client = sim.client({ home: 1 });
  for (let i = 0; i < 6; i++) sim.finish(client.submit(put(400 * KIB)));
  for (const afterMs of [0, 0.2, 0.5, 1, 2, 50]) {
    let copied = false;
    const { journal } = sim.host(3).stores;
    const append = journal.appendPayload.bind(journal);
    const fired = inject("the power cut");
    journal.appendPayload = (payload) => {
      if (!copied && payload.length > 400 * KIB && payload.length < 512 * KIB) {
        copied = true;
        sim.scheduler.after(afterMs, () => (fired(), sim.powerOff([3], 0.5)));
      }
      return append(payload);
    };
    for (let slot = 0; slot < 200 && sim.host(3).core; slot++) waste();
    sim.host(3).database.clear();
    sim.start(3);
    sim.until("it runs its log again", () => sim.host(3).core && sim.report(3).height >= 6);
  }
  sim.run(1000);
  assert.ok(sim.counts.of("log-compacted") > 0);
  checkOutcome(sim);
});

for (const protocol of ["linear-hybster", "pbft"]) {
  test(`${protocol}: view changes without blocks do not fill the log`, () => {
    const rules = { snapshotLogBytes: 16 * KIB };
    const sim = cluster(protocol, { rules, log: { segmentBytes: 4 * KIB } });
    for (let view = 1; view <= 150; view++) {
      for (const id of sim.ids) sim.probe(id).wish(0, view);
      sim.run(30);
    }
    assert.equal(sim.report(1).height, 0);
    assert.ok(sim.host(1).stores.journal.end() > 40 * KIB);
    assert.ok(logBytes(sim, 1) < 24 * KIB);
    restart(sim, 1);
    assert.equal(sim.report(1).instances[0].view, 150);
    assert.equal(sim.finish(sim.client().incr("n")), "1");
  });
}

test("what waits for a stalled disk is bounded, and the replica catches up afterwards", () => {
  const log = { segmentBytes: 16 * MIB };
  const sim = cluster("linear-hybster", { rules: { pipelineDepth: 1 }, log });
  const slow = sim.host(2);
  slow.extraSyncMs = 3000;
  const client = sim.client();
  for (let i = 0; i < 10; i++) sim.finish(client.submit(put(MIB)));
  const waiting = slow.stores.journal.unsyncedBytes();
  assert.ok(waiting > 6 * MIB && waiting < 4 * PAYLOAD_BYTES_MAX, `${waiting} bytes`);
  slow.extraSyncMs = 0;
  checkOutcome(sim);
});

test("a peer that feigns progress keeps the log only until it has grown by four snapshots", () => {
  for (const [bytes, keptBytes] of [
    [MIB, 256 * MIB],
    [100 * MIB, 400 * MIB],
  ]) {
    const env = { ticks: 100, heard: () => true, snapshots: { state: { flush: (go) => go() } } };
    let trimmed = false;
    const trimmer = new Trimmer(env, () => (trimmed = true));
    trimmer.noteHeight(1, 1);
    trimmer.add({ height: 10, bytes, positions: [], hashes: [] });
    for (const grown of [0, keptBytes, keptBytes + 1]) {
      trimmer.tick({ height: 20, logBytes: 1000 + grown });
      assert.equal(trimmed, grown > keptBytes);
    }
  }
});
