// State transfers that are slower than the cluster's snapshots.
import assert from "node:assert/strict";
import { test } from "node:test";
import { toHex } from "../../dist/formats/bytes.js";
import { PROTOCOL_NAMES, replicasMin } from "../../dist/formats/protocols.js";
import { storedRows } from "../../dist/tools/sim/checkers/stored-state.js";
import { simulate } from "../support/simulate.js";
import { cluster, Load } from "./scenarios/story.js";

const KEYS = 40;
const RECEIVER = 2;
const CHUNK_GAP_MS = 700;
const WRITE_GAP_MS = 600;

const chunkOf = ({ kind, message }) => (kind === "chunk" ? message.body.value.body.value : {});
const carriesChunk = (envelope) => chunkOf(envelope).data?.length > 0;
const chunkFiles = (host) => [...host.disk.files().keys()].filter((name) => /\.chunk$/.test(name));
const rowsOf = (host) => new Map([...storedRows(host)].map(([key, value]) => [key, toHex(value)]));

/** Rewrites the keys in rotation, so that snapshots share few chunks. Gives the way to stop. */
function startWrites(sim, client) {
  const increments = [];
  let [written, running] = [0, true];
  const turn = () => {
    if (!running) return;
    if (client.waiting < 30) {
      for (let i = 0; i < 14; i++) client.put(`key${written % KEYS}`, `${written++}`.padEnd(1000));
      increments.push(client.incr("counter"));
    }
    sim.scheduler.after(WRITE_GAP_MS, turn);
  };
  turn();
  return () => {
    running = false;
    return increments;
  };
}

/** Lets so many chunks through at a time, and gives the growing list of those that passed. */
function slowChunks(sim, atOnce) {
  const passed = [];
  let opensAtMs = 0;
  sim.drop((envelope) => {
    if (envelope.to !== RECEIVER || !carriesChunk(envelope)) return false;
    if (sim.nowMs < opensAtMs) return true;
    passed.push({ from: envelope.from, hash: toHex(chunkOf(envelope).hash) });
    if (passed.length % atOnce === 0) opensAtMs = sim.nowMs + CHUNK_GAP_MS;
    return false;
  });
  return passed;
}

for (const [protocol, version] of [
  ...PROTOCOL_NAMES.map((name) => [name, 2]),
  ["destiny", 1],
  ["pbft", 1],
]) {
  test(`${protocol}, version ${version}: a transfer spans snapshots, and outlives its receiver and a source`, () => {
    const rules = { snapshotLogBytes: 50_000 };
    const sim = simulate({ protocol, replicas: replicasMin(protocol), seed: 1, rules, version });
    // A snapshot of version 2 is twice as large, and its chunks are smaller.
    const scale = version === 1 ? 1 : 6;
    const [client, receiver] = [sim.client({ home: 0 }), sim.host(RECEIVER)];
    sim.kill(RECEIVER);
    const stopWrites = startWrites(sim, client);
    sim.until("the log is trimmed", () => sim.counts.of("log-trimmed") >= 2 * sim.live().length);

    const passed = slowChunks(sim, scale);
    const sent = sim.record(({ from, kind }) => from === RECEIVER && kind === "offer");
    let certified = 0;
    sim.listen((id, { step }) => id === 0 && step === "snapshot-certified" && certified++);
    const installed = () => sim.counts.of("transfer-finished") > 0;
    const transferUntil = (what, reached) =>
      sim.until(what, () => {
        const { size } = receiver.database;
        assert.ok(size === 0 || size > KEYS, `half a state, of ${size} rows`);
        return reached();
      });

    sim.start(RECEIVER);
    transferUntil("some chunks are kept", () => chunkFiles(receiver).length >= 4 * scale);
    sim.kill(RECEIVER);
    const [kept, passedBefore] = [chunkFiles(receiver).join(), passed.length];
    sim.run(500);
    sim.start(RECEIVER);
    transferUntil("it goes on", () => passed.length >= passedBefore + 6 * scale);
    assert.ok(!installed() && sent.length === 0, "nothing is used or offered before it is whole");
    assert.ok(certified >= 3, `the transfer has spanned ${certified} snapshots`);

    const source = passed.at(-1).from;
    sim.kill(source);
    transferUntil("it ends", installed);
    assert.ok(passed.slice(passedBefore).every(({ hash }) => !kept.includes(hash)));
    assert.ok(
      passed.length < KEYS * scale,
      `it did not begin again and again: ${passed.length} chunks`,
    );

    // With the source down, no write commits without the receiver's vote.
    const increments = [...stopWrites(), client.incr("counter")];
    assert.deepEqual(
      increments.map((call) => Number(sim.finish(call))),
      increments.map((_, i) => i + 1),
    );
    sim.start(source);
    const heights = () => new Set(sim.live().map((id) => sim.report(id).height));
    sim.until("all are level", () => sim.host(source).core && heights().size === 1);
    sim.run(1500);
    for (const id of sim.ids) assert.deepEqual(rowsOf(sim.host(id)), rowsOf(receiver));
  });
}

test("a replica catches up although each snapshot is replaced before it can ask for it", () => {
  const sim = cluster("destiny", {
    rules: { snapshotLogBytes: 2000 },
    paths: (from, to) => ({ latencyMs: from === 2 || to === 2 ? 150 : 1 }),
  });
  sim.wipe(2);
  const load = new Load(sim, { pauseMs: 10 });
  sim.run(3000);
  const missed = sim.report(0).height;
  sim.start(2);
  sim.until("it has a snapshot", () => sim.host(2).core?.report().height > missed, 6000);
  load.stop();
});
