// The state's log in whole simulated clusters: what it costs in space, and how damage is mended.
import assert from "node:assert/strict";
import { test } from "node:test";
import { encodeCommand } from "../../dist/apps/kv/codec.js";
import { toHex } from "../../dist/formats/bytes.js";
import { KIB } from "../../dist/formats/limits.js";
import { checkOutcome } from "../../dist/tools/sim/checkers/outcome.js";
import { segmentPaths, storedRows } from "../../dist/tools/sim/checkers/stored-state.js";
import { Random } from "../../dist/tools/sim/random.js";
import { rotIndex } from "../../dist/tools/sim/rot.js";
import { storeOfVersion } from "../../dist/tools/sim/upgrades.js";
import { flip } from "../storage/machine.js";
import { cluster, contentOf, events, takeSnapshot, TIMEOUT_MS } from "./scenarios/story.js";

/** Segments are of 2 KiB, and each stream's slack is 32 KiB. */
const INTERVAL = 128 * KIB;
const VALUE_BYTES = 1000;
/** Two slacks, the cleaning between two snapshots, and the tails and the manifest. */
const ALLOWANCE = INTERVAL;
const NO_SCRUBBING = { firstPassMs: 1e9, laterPassMs: 1e9 };

function start(protocol = "destiny", options = {}) {
  const sim = cluster(protocol, { rules: { snapshotLogBytes: INTERVAL }, ...options });
  return { sim, client: sim.client() };
}

function each(sim, count, call) {
  for (const pending of Array.from({ length: count }, (_, i) => call(`key${i}`))) {
    sim.finish(pending);
  }
}

const fill = (sim, client, count, mark = "") =>
  each(sim, count, (key) => client.put(key, `${key}/${mark}`.padEnd(VALUE_BYTES)));

const chunksOf = (host) => [...host.disk.files()].filter(([path]) => path.endsWith(".chunk"));
const chunkBytes = (host) => chunksOf(host).reduce((sum, [, size]) => sum + size, 0);

function damage(host, text) {
  const holds = (path) => Buffer.from(host.disk.read(path)).includes(text);
  const path = segmentPaths(host.database).find(holds);
  host.damaged = true;
  host.disk.tamper(path, (bytes) => flip(Buffer.from(bytes).indexOf(text))(bytes));
}

const SCAN = encodeCommand({
  $case: "list",
  value: { prefix: Buffer.from("key"), start: Buffer.alloc(0), limit: 0 },
});

test("under overwrites the chunks stay within three times the live rows, and an allowance", () => {
  const { sim, client } = start();
  const random = new Random(1);
  fill(sim, client, 100);
  let peak = 0;
  for (let round = 0; round < 60; round++) {
    each(sim, 20, () => client.put(`key${random.below(100)}`, `${round}`.padEnd(VALUE_BYTES)));
    sim.run(100);
    peak = Math.max(peak, chunkBytes(sim.host(1)));
  }
  assert.ok(peak > 200 * VALUE_BYTES && peak < 300 * VALUE_BYTES + ALLOWANCE, `${peak} bytes`);
  checkOutcome(sim);
});

for (const protocol of ["destiny", "hybster", "dqsbft", "pbft"]) {
  test(`${protocol}: an idle cluster gives back the room of deleted rows, and then rests`, () => {
    const { sim, client } = start(protocol);
    const trouble = events(sim, ({ kind, step }) => kind === "view" || step?.endsWith("wish"));
    fill(sim, client, 400);
    sim.run(TIMEOUT_MS);
    assert.ok(chunkBytes(sim.host(1)) > 400 * VALUE_BYTES);
    each(sim, 400, (key) => client.del(key));
    sim.run(5 * TIMEOUT_MS);
    assert.ok(sim.counts.of("idle-cleaning") > 0);
    for (const id of sim.ids) assert.ok(chunkBytes(sim.host(id)) < ALLOWANCE);
    const { height } = sim.report(0);
    sim.run(5 * TIMEOUT_MS);
    assert.deepEqual([sim.report(0).height, trouble], [height, []]);
    checkOutcome(sim);
  });
}

test("a snapshot writes only the two tails and its manifest", () => {
  const { sim, client } = start("destiny", { rules: { snapshotLogBytes: 2 ** 20 } });
  fill(sim, client, 300);
  sim.run(TIMEOUT_MS);
  const written = [];
  sim.host(1).disk.fault = (call, path) => {
    if (call === "sync" && path.endsWith(".chunk.tmp")) written.push(path.slice(0, -4));
  };
  takeSnapshot(sim, client);
  const sizes = written.map((path) => sim.host(1).disk.read(path).length);
  assert.equal(sizes.length, 3);
  assert.ok(Math.max(...sizes) < 16 * KIB && chunkBytes(sim.host(1)) > 300 * VALUE_BYTES);
});

test("a transfer leaves out the segments that the replica holds", () => {
  const { sim, client } = start();
  fill(sim, client, 200);
  sim.run(TIMEOUT_MS);
  sim.kill(2);
  const held = segmentPaths(sim.host(2).database);
  fill(sim, client, 20, "later");
  takeSnapshot(sim, client);
  sim.run(4 * TIMEOUT_MS);
  const sent = sim.record(({ to, kind }) => to === 2 && kind === "chunk");
  sim.start(2);
  sim.until("it has the snapshot", () => sim.counts.of("transfer-finished") > 0);
  const hashes = sent.map((envelope) => toHex(contentOf(envelope).hash));
  assert.ok(held.length > 80 && hashes.length < 25, `${held.length}, ${hashes.length}`);
  assert.ok(!hashes.some((hash) => held.some((path) => path.includes(hash))));
  checkOutcome(sim);
});

const READERS = {
  "a read": (client) => client.get("key7"),
  "a scan": (client) => client.submit(SCAN),
};

for (const [reader, read] of Object.entries(READERS)) {
  test(`${reader} of a damaged row waits for a peer's copy, also across a change of cores`, () => {
    const { sim, client } = start("destiny", { state: NO_SCRUBBING });
    fill(sim, client, 20);
    sim.run(TIMEOUT_MS);
    damage(sim.host(2), "key7/");
    const allow = sim.drop(({ kind }) => kind === "chunk");
    sim.finish(read(client));
    sim.run(TIMEOUT_MS / 2);
    assert.equal(sim.counts.of("damaged-chunk"), 1);
    assert.ok(sim.report(2).height < sim.report(0).height);
    sim.replaceCores(2);
    allow();
    sim.until("it is mended", () => sim.counts.of("segment-mended") > 0, 5 * TIMEOUT_MS);
    checkOutcome(sim, sim.ids);
  });
}

test("a replica whose damaged segment the others have cleaned away takes their snapshot", () => {
  const { sim, client } = start("destiny", { state: NO_SCRUBBING });
  fill(sim, client, 20);
  sim.run(TIMEOUT_MS);
  damage(sim.host(2), "key7/");
  const allow = sim.drop(({ to, kind }) => to === 2 && (kind === "chunk" || kind === "offer"));
  for (let round = 0; round < 15; round++) fill(sim, client, 20, round);
  sim.run(TIMEOUT_MS);
  allow();
  checkOutcome(sim, sim.ids);
  assert.deepEqual([sim.counts.of("segment-mended"), sim.counts.of("transfer-finished")], [0, 1]);
});

test("a query for a small segment that is lost is soon asked again", () => {
  const { sim, client } = start();
  fill(sim, client, 20);
  sim.run(TIMEOUT_MS);
  damage(sim.host(2), "key7/");
  const allow = sim.drop(({ to, kind }) => to === 2 && kind === "chunk");
  sim.finish(client.get("key7"));
  sim.run(TIMEOUT_MS);
  allow();
  sim.until("it is mended", () => sim.counts.of("segment-mended") > 0, 3 * TIMEOUT_MS);
});

/** Flips bits until the replica has found one and started again. */
function loseIndex(sim, id) {
  const random = new Random(1);
  const before = sim.counts.of("index-discarded");
  for (let i = 0; i < 3; i++) assert.ok(rotIndex(sim.host(id), random));
  sim.until("it finds out", () => sim.counts.of("index-discarded") > before, 5 * TIMEOUT_MS);
}

for (const protocol of ["destiny", "pbft"]) {
  test(`${protocol}: all lose their indexes over trimmed journals, and no row is lost`, () => {
    const { sim, client } = start(protocol, { state: { auditMs: 500 } });
    fill(sim, client, 150);
    sim.until("all trim", () => sim.counts.of("log-trimmed") >= sim.replicas);
    fill(sim, client, 10, "after the snapshot");
    sim.run(TIMEOUT_MS);
    const rows = storedRows(sim.host(0));
    const fetched = sim.record(({ kind }) => kind === "chunk");
    for (const id of sim.ids) loseIndex(sim, id);
    sim.run(2 * TIMEOUT_MS);
    for (const id of sim.ids) assert.deepEqual(storedRows(sim.host(id)), rows);
    assert.equal(fetched.length, 0);
    checkOutcome(sim, sim.ids);
  });
}

test("an index that is lost after an upgrade is built without running old blocks again", () => {
  const { sim, client } = start("destiny", { app: storeOfVersion(1), state: { auditMs: 500 } });
  fill(sim, client, 10);
  sim.run(TIMEOUT_MS);
  sim.install(storeOfVersion(2), ...sim.ids);
  sim.start(...sim.ids);
  fill(sim, client, 5, "new");
  sim.run(TIMEOUT_MS);
  loseIndex(sim, 2);
  checkOutcome(sim, sim.ids);
});

test("damage to an index that has just been installed is found at the next start", () => {
  const { sim, client } = start();
  fill(sim, client, 20);
  sim.wipe(2);
  takeSnapshot(sim, client);
  sim.run(4 * TIMEOUT_MS);
  sim.start(2);
  sim.until("it has the snapshot", () => sim.counts.of("transfer-finished") > 0);
  sim.kill(2);
  const host = sim.host(2);
  const [key, hash] = [...host.database].find(([name]) => name.startsWith("\x02\x01s"));
  host.database.set(key, flip(0)(hash));
  host.indexDamaged = true;
  sim.start(2);
  checkOutcome(sim, sim.ids);
  assert.equal(sim.counts.of("index-discarded"), 1);
});
