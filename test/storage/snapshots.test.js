// Snapshots and state transfer, told on whole simulated clusters.
import assert from "node:assert/strict";
import { test } from "node:test";
import { toHex } from "../../dist/formats/bytes.js";
import { encode } from "../../dist/formats/codec.js";
import { AccessCommand, Target } from "../../dist/formats/generated/client.js";
import { storedRows } from "../../dist/tools/sim/checkers/stored-state.js";
import { Random } from "../../dist/tools/sim/random.js";
import { simulate } from "../support/simulate.js";
import { flip } from "./machine.js";

const VALUE = "v".repeat(1000);
/** No test here writes so much. It makes segments of 16 KiB. */
const NEVER = 2 ** 20;

function cluster({ snapshotLogBytes = NEVER, ...options } = {}) {
  const rules = { snapshotLogBytes };
  const sim = simulate({ protocol: "destiny", replicas: 3, seed: 1, rules, ...options });
  return { sim, client: sim.client({ home: 0 }) };
}

function fill(sim, client, count, value = VALUE) {
  const calls = Array.from({ length: count }, (_, i) => client.put(`key${i}`, value));
  for (const call of calls) sim.finish(call);
}

/** Has the live replicas certify a snapshot of the present state, and trim their logs. */
function snapshot(sim, client) {
  const before = sim.report(0).height;
  const command = encode(AccessCommand, { body: { $case: "snapshot", value: true } });
  sim.finish(client.submit(command, Target.TARGET_ACCESS));
  sim.until("it is certified", () =>
    sim.live().every((i) => sim.report(i).snapshotHeight > before),
  );
  sim.run(3000);
}

/** Replica 2 has missed 300 kB of writes, which its peers now have only in a snapshot. */
function lagging(options) {
  const { sim, client } = cluster(options);
  sim.kill(2);
  fill(sim, client, 300);
  snapshot(sim, client);
  return { sim, client };
}

function expectCaughtUp(sim, peer = 0) {
  const level = () =>
    sim.host(2).core && sim.host(peer).core && sim.report(2).height === sim.report(peer).height;
  sim.until("replica 2 catches up", level);
  sim.run(1500);
  const rows = (i) =>
    new Map([...storedRows(sim.host(i))].map(([key, value]) => [key, toHex(value)]));
  assert.ok(rows(peer).size > 0);
  assert.deepEqual(rows(2), rows(peer));
}

function inBothVersions(title, tell) {
  for (const version of [1, 2]) test(`version ${version}: ${title}`, () => tell(version));
}

const chunkFiles = (sim, id) =>
  [...sim.host(id).disk.files().keys()].filter((path) => path.endsWith(".chunk")).sort();
const bodyOf = ({ body }) => (body.$case === "snapshot" ? body.value.body : undefined);
const wrap = (body) => ({ body: { $case: "snapshot", value: { body } } });
const carriesChunk = ({ message }) => bodyOf(message)?.value.data?.length > 0;

for (const [protocol, replicas, version] of [
  ["destiny", 3, 1],
  ["destiny", 3, 2],
  ["pbft", 4, 2],
]) {
  test(`${protocol}, version ${version}: a replica behind the trimmed log fetches the state from several peers`, () => {
    const { sim, client } = lagging({ protocol, replicas, version });
    const chunks = sim.record(carriesChunk);
    sim.start(2);
    expectCaughtUp(sim);
    assert.equal(sim.counts.of("transfer-finished"), 1);
    assert.ok(new Set(chunks.map(({ from }) => from)).size > 1);
    assert.equal(chunks.length, chunkFiles(sim, 0).length);
    sim.kill(1);
    assert.equal(sim.finish(client.incr("needs replica 2")), "1");
  });
}

inBothVersions("disk use levels off when the same keys are overwritten", (version) => {
  const { sim, client } = cluster({ version, snapshotLogBytes: 50_000 });
  sim.run(2500);
  const sizes = [];
  for (let round = 0; round < 60; round++) {
    fill(sim, client, 30, VALUE + round);
    sim.run(100);
    sizes.push([...sim.host(0).disk.files().values()].reduce((sum, size) => sum + size));
  }
  assert.ok(Math.max(...sizes.slice(30)) < 1.5 * Math.max(...sizes.slice(0, 20)), sizes.join());
});

inBothVersions(
  "nothing is trimmed before a snapshot is certified; lost shares are sent again",
  (version) => {
    const { sim, client } = cluster({ version, snapshotLogBytes: 20_000 });
    const allow = sim.drop(({ message }) => bodyOf(message) !== undefined);
    for (let round = 0; round < 40; round++) fill(sim, client, 10, VALUE + round);
    sim.run(5000);
    assert.equal(sim.counts.of("log-trimmed"), 0);
    // Version 2 has sealed over 400 segments, and each snapshot lists about 35.
    const filesMax = version === 1 ? 30 : 110;
    assert.ok(chunkFiles(sim, 0).length < filesMax, "uncertified snapshots do not pile up");
    allow();
    sim.until("all trim", () => sim.counts.of("log-trimmed") >= 3);
  },
);

test("a slow peer that is heard gets the log, not a snapshot", () => {
  const { sim, client } = cluster({ snapshotLogBytes: 20_000 });
  sim.run(3000);
  const allow = sim.drop(({ to, kind }) => to === 2 && kind !== "status");
  for (let round = 0; round < 10; round++) fill(sim, client, 10, VALUE + round);
  sim.run(3000);
  assert.ok(sim.report(0).snapshotHeight > sim.report(2).height);
  assert.equal(sim.counts.of("log-trimmed"), 0);
  sim.run(25_000);
  assert.ok(sim.counts.of("log-trimmed") > 0, "but not for ever");
  allow();
  expectCaughtUp(sim);
});

test("a transfer keeps its chunks when the receiver and then the sources lose power", () => {
  const { sim } = lagging();
  const total = chunkFiles(sim, 0).length;
  const chunks = sim.record(carriesChunk);
  sim.start(2);
  sim.until("half has come", () => chunkFiles(sim, 2).length > total / 2);
  const kept = chunkFiles(sim, 2);
  sim.kill(2);
  sim.run(100);
  chunks.length = 0;
  sim.start(2);
  sim.until("it goes on", () => chunks.length > 1);
  sim.powerOff([0, 1]);
  sim.run(2000);
  sim.start(0, 1);
  expectCaughtUp(sim);
  const again = chunks.map(({ message }) => toHex(bodyOf(message).value.hash));
  assert.ok(!again.some((hash) => kept.some((path) => path.includes(hash))));
});

inBothVersions(
  "power loss at any moment of a transfer leaves the old state or the new",
  (version) => {
    const sizes = new Set();
    for (let seed = 0; seed < 12; seed++) {
      const { sim } = lagging({ seed, version });
      const total = chunkFiles(sim, 0).length;
      sim.start(2);
      sim.until("most has come", () => chunkFiles(sim, 2).length >= total - (seed % 2));
      sim.run(seed * 0.4);
      sim.powerOff([2], 0.5);
      const { size } = storedRows(sim.host(2));
      assert.ok(size === 0 || size === storedRows(sim.host(0)).size, `seed ${seed}: ${size} rows`);
      sizes.add(size);
      sim.start(2);
      expectCaughtUp(sim);
    }
    assert.equal(sizes.size, 2);
  },
);

test("a source that lies is dropped, and its false offer is refused", () => {
  const lie = (_to, message) => {
    const body = bodyOf(message);
    if (body?.$case === "offer") return wrap({ ...body, value: { ...body.value, height: 1e6 } });
    if (body?.$case !== "chunk") return message;
    return wrap({ ...body, value: { ...body.value, data: flip(0)(body.value.data) } });
  };
  const { sim } = lagging({
    byzantine: { 1: [{ name: "liar", create: () => ({ outgoing: lie }) }] },
  });
  const rejected = [];
  sim.listen((_id, event) => event.kind === "rejected" && rejected.push(event.reason));
  sim.start(2);
  expectCaughtUp(sim);
  assert.deepEqual(rejected.sort(), ["chunk-hash", "snapshot-offer"]);
});

inBothVersions("a damaged chunk is named, never served, and fetched again", (version) => {
  const { sim } = lagging({ version });
  const files = chunkFiles(sim, 0);
  sim.host(0).damaged = true;
  for (const path of files) sim.host(0).disk.tamper(path, flip(3));
  sim.start(2);
  expectCaughtUp(sim, 1);
  assert.ok(sim.counts.of("damaged-chunk") > 0);
  sim.kill(0);
  sim.start(0);
  const mended = () =>
    sim.counts.of("damaged-chunk") === files.length && chunkFiles(sim, 0).length === files.length;
  sim.until("every chunk is found and mended", mended);
  assert.equal(sim.counts.of("lie-rejected"), 0);
  sim.kill(1);
  sim.wipe(2);
  sim.start(2);
  expectCaughtUp(sim);
});

test("version 1: a replica whose stored state has rotted stops at the next snapshot", () => {
  const { sim, client } = cluster({ version: 1 });
  fill(sim, client, 5);
  sim.run(1500);
  const rows = sim.host(2).database;
  rows.set("\x01key3", flip(20)(rows.get("\x01key3")));
  assert.throws(() => snapshot(sim, client));
  assert.equal(sim.host(2).failure.name, "DivergenceError");
});

/** Each leads replica 2 to write a snapshot's files. */
const SNAPSHOT_WRITERS = {
  transfer() {
    const { sim } = lagging();
    return { sim, begin: () => sim.start(2) };
  },
  "snapshot of version 1"() {
    const { sim, client } = cluster({ version: 1 });
    fill(sim, client, 50);
    return { sim, begin: () => snapshot(sim, client) };
  },
  "block that seals segments"() {
    const { sim, client } = cluster();
    return { sim, begin: () => (fill(sim, client, 50), snapshot(sim, client)) };
  },
};

for (const [occasion, arrange] of Object.entries(SNAPSHOT_WRITERS)) {
  for (const [failing, file, room] of [
    ["write", ".chunk.tmp", 3],
    ["sync", ".chunk.tmp", 3],
    ["sync", "snapshots/index.tmp", 0],
  ]) {
    test(`a failed ${failing} of ${file} in a ${occasion} stops the replica until mended`, () => {
      const { sim, begin } = arrange();
      const host = sim.host(2);
      let left = room;
      host.damaged = true;
      host.disk.fault = (call, path) =>
        call === failing && path.endsWith(file) && left-- <= 0 ? "ENOSPC" : undefined;
      begin();
      sim.until("it stops", () => host.failure);
      assert.ok(host.failure.message.includes(`${file}: ENOSPC`), host.failure.message);
      host.disk.fault = undefined;
      sim.start(2);
      expectCaughtUp(sim);
    });
  }
}

test("a flood of queries is served within a budget", () => {
  const { sim } = lagging({ byzantine: { 1: [] } });
  const answers = sim.record(({ to, kind }) => to === 1 && kind === "chunk");
  const random = new Random(1);
  for (let i = 0; i < 3000; i++) {
    sim.puppet(1).send(0, wrap({ $case: "chunkQuery", value: random.bytes(32) }));
  }
  sim.run(2000);
  // One tick's budget pays for 256, and 128 more may wait.
  assert.ok(answers.length > 0 && answers.length <= 384, `${answers.length} answers`);
});

test("snapshot messages with wrong fields do not disturb a transfer", () => {
  const { sim } = lagging({ byzantine: { 1: [] } });
  const random = new Random(1);
  const hashes = chunkFiles(sim, 0).map((path) => Buffer.from(path.slice(-70, -6), "hex"));
  const bytes = () => random.pick([random.pick(hashes), random.bytes(random.pick([0, 32, 500]))]);
  const height = () => random.pick([0, 1, sim.report(0).snapshotHeight, 2 ** 40, 2 ** 53 - 1]);
  const bodies = [
    () => ({ $case: "share", value: { height: height(), share: bytes(), asking: true } }),
    () => ({ $case: "offer", value: { height: height(), root: bytes(), signature: bytes() } }),
    () => ({ $case: "chunkQuery", value: bytes() }),
    () => ({ $case: "chunk", value: { hash: bytes(), data: bytes() } }),
  ];
  sim.start(2);
  for (let i = 0; i < 2000; i++) {
    sim.puppet(1).send(random.pick([0, 2]), wrap(random.pick(bodies)()));
    sim.run(2);
  }
  expectCaughtUp(sim);
  assert.ok(sim.counts.of("lie-rejected") > 0);
});
