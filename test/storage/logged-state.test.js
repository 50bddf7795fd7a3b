// The logged state on a disk that tears, against a plain Map and against a run without faults.
import assert from "node:assert/strict";
import { test } from "node:test";
import { sealChanges } from "../../dist/core/rules/change-tree.js";
import { Changes } from "../../dist/core/rules/changes.js";
import { STATE_LOG } from "../../dist/core/rules/constants.js";
import { listSegments } from "../../dist/core/rules/manifest.js";
import { plainRecords } from "../../dist/core/rules/records.js";
import { install } from "../../dist/core/snapshots/install.js";
import { sha256 } from "../../dist/crypto/sha256.js";
import { StorageError } from "../../dist/files/errors.js";
import { toHex } from "../../dist/formats/bytes.js";
import { KIB } from "../../dist/formats/limits.js";
import { KeyCache } from "../../dist/host/storage/state/key-cache.js";
import { readLog, segmentPath } from "../../dist/tools/sim/checkers/stored-state.js";
import { Random } from "../../dist/tools/sim/random.js";
import { flip, Machine } from "./machine.js";

const RULES = { constants: STATE_LOG, snapshotLogBytes: 8 * KIB };
const HEIGHT_ROW = "\0p";
/** None, one page that long keys overflow, and plenty. */
const CACHES = [0, 72 * KIB, 2 ** 24];

const text = (value) => value && Buffer.from(value).toString("latin1");
const sorted = (rows) =>
  [...rows].map(([key, value]) => [key, text(value)]).sort(([a], [b]) => (a < b ? -1 : 1));

/** Each block, and the rows after it. Block 0 stands for the empty state. */
function drawBlocks(random, count, keyCount) {
  const keys = Array.from({ length: keyCount }, (_, i) =>
    `\x01${i}`.padEnd(i % 4 === 0 ? 1500 : 0, "\xff"),
  );
  const value = () =>
    random.chance(0.25) ? undefined : random.bytes(random.pick([0, 3, 40, 40, 300, 1500]));
  const blocks = [{ rows: new Map() }];
  for (let height = 1; height <= count; height++) {
    const [changes, made] = [new Changes(), []];
    for (let left = random.pick([0, 1, 4, keyCount / 4]); left > 0; left--) {
      const [key, written] = [random.pick(keys), value()];
      changes.add(Buffer.from(key.slice(1), "latin1"), written);
      made.push([key, written]);
    }
    const own = [random.pick(["\0r1", "\0r2", "\0s1", "\0s2"]), value()];
    const engine = [own, [HEIGHT_ROW, Buffer.from(`${height}`)]];
    const rows = new Map(blocks.at(-1).rows);
    for (const [key, written] of [...made, ...engine]) {
      if (written) rows.set(key, written);
      else rows.delete(key);
    }
    const mark = { height, sequence: 0, history: new Uint8Array(0) };
    const { records } = sealChanges(sha256, STATE_LOG.leafBytes, mark, changes);
    blocks.push({ rows, records: [[plainRecords(engine)], [records]], idle: changes.count === 0 });
  }
  return { keys, blocks };
}

/** Thrown in place of the step at which the power fails. */
const CUT = new Error("the power is cut");

class Replica {
  stepsLeft = Infinity;
  /** No start may find less. */
  durableHeight = 0;

  constructor(seed, blocks, state = {}) {
    const tuning = { firstPassMs: 5, laterPassMs: 5, auditMs: 40, flushMs: 10, ...state };
    const onDamage = (error) => assert.fail(error);
    this.machine = new Machine(seed, { logged: { rules: RULES, seed }, state: tuning, onDamage });
    this.blocks = blocks;
  }

  get state() {
    return this.machine.stores.state;
  }

  get height() {
    return Number(text(this.state.get(HEIGHT_ROW)) ?? 0);
  }

  until(reached) {
    for (let left = 100_000; !reached(); left--) {
      assert.ok(left > 0, "the store stalls");
      if (this.stepsLeft-- <= 0) throw CUT;
      this.machine.steps(1);
    }
  }

  await(begin) {
    let results;
    begin((...given) => (results = given));
    this.until(() => results);
    return results;
  }

  open() {
    this.machine.boot();
    this.until(() => this.machine.stores);
    assert.ok(this.height >= this.durableHeight, "what was flushed is kept");
    assert.deepEqual(this.state.lacking(), []);
    const stored = readLog(this.machine.rows, this.machine.disk, sha256);
    assert.deepEqual(sorted(stored.rows), sorted(this.blocks[this.height].rows));
  }

  ready() {
    if (this.state.busy) this.await((done) => this.state.whenReady(done));
  }

  runBlock() {
    this.ready();
    this.await((done) => this.state.apply(undefined, done, this.blocks[this.height + 1]));
  }

  /** Does not wait, so that later blocks and sweeps meet it. */
  flush() {
    const { height } = this;
    this.state.flush(() => (this.durableHeight = Math.max(this.durableHeight, height)));
  }

  snapshot() {
    return listSegments(sha256, this.state.contents());
  }

  install(manifest, chunks) {
    const { snapshots } = this.machine.stores;
    for (const hash of manifest.chunks) {
      this.await((done) => snapshots.writeChunk(hash, chunks.get(toHex(hash)), done));
    }
    this.await((done) => snapshots.syncNames(done));
    const job = { manifest, read: (hash) => snapshots.readChunk(hash), wanted: () => true };
    assert.ok(this.await((done) => install(snapshots, { ...job, suspend() {}, done }))[0]);
    this.durableHeight = this.height;
  }

  checkReads(random, keys) {
    const { rows } = this.blocks[this.height];
    for (const key of [random.pick(keys), random.pick(keys), "\0r1", "\0s1"]) {
      assert.equal(text(this.state.get(key)), text(rows.get(key)));
    }
    // As in a block, which begins once the cleaning is done.
    this.ready();
    const [start, end] = [random.pick(["\x01", ...keys]), random.pick(["\x02", ...keys])];
    const inRange = sorted(rows).filter(([key]) => key >= start && key < end);
    const rowsMax = Math.max(1, random.pick([1, 5, inRange.length - 1, inRange.length, 1000]));
    const bytesMax = random.pick([1, 2000, Infinity]);
    const expected = [];
    let bytes = 0;
    for (const [key, value] of inRange) {
      if (expected.length === rowsMax || bytes >= bytesMax) break;
      expected.push([key, value]);
      bytes += key.length + value.length;
    }
    const range = { start, end, rowsMax, bytesMax };
    const [found, more] = this.await((done) => this.state.scan(range, done));
    const given = found.map(([key, value]) => [key, text(value)]);
    assert.deepEqual([given, more], [expected, expected.length < inRange.length]);
  }
}

/** What a replica without faults holds at each height, and every chunk of that. */
function reference(blocks) {
  const replica = new Replica(0, blocks, { firstPassMs: 1e9, auditMs: 1e9 });
  replica.open();
  const manifests = [replica.snapshot()];
  while (manifests.length < blocks.length) {
    replica.runBlock();
    manifests.push(replica.snapshot());
  }
  replica.await((done) => replica.state.flush(done));
  const chunks = new Map();
  for (const { tails, chunks: hashes } of manifests) {
    for (const { hash, data } of tails) chunks.set(toHex(hash), data);
    for (const hash of hashes.filter((each) => !chunks.has(toHex(each)))) {
      chunks.set(toHex(hash), replica.machine.disk.read(segmentPath(hash)));
    }
  }
  return { manifests, chunks };
}

const layoutOf = ({ chunks, streams }) => JSON.stringify([chunks.map(toHex), streams]);

test("through power cuts, sweeps and installations it is a Map, in the same segments", () => {
  const seen = { cuts: 0, installs: 0, cleaned: 0 };
  for (let seed = 0; seed < Number(process.env.MODEL_SEEDS ?? 12); seed++) {
    const random = new Random(seed);
    const { keys, blocks } = drawBlocks(random, 60, seed % 2 === 0 ? 12 : 280);
    const { manifests, chunks } = reference(blocks);
    const replica = new Replica(seed, blocks, {
      keyCacheBytes: CACHES[seed % CACHES.length],
      flushBytes: random.pick([1, 2 ** 22]),
      overlayBytesMax: random.pick([2000, 2 ** 24]),
    });
    const live = () => {
      replica.open();
      while (replica.height < blocks.length - 1) {
        const later = replica.height + random.int(1, 3);
        if (later < blocks.length && random.chance(0.04)) {
          replica.install(manifests[later], chunks);
          seen.installs++;
        } else replica.runBlock();
        assert.equal(layoutOf(replica.snapshot()), layoutOf(manifests[replica.height]));
        if (random.chance(0.3)) replica.flush();
        if (random.chance(0.5)) replica.machine.stores.snapshots.sweep([]);
        if (random.chance(0.5)) replica.checkReads(random, keys);
      }
    };
    for (let life = 0; ; life++) {
      replica.stepsLeft = life < 15 ? random.below(random.pick([30, 300])) : Infinity;
      try {
        live();
        break;
      } catch (error) {
        if (error !== CUT) throw new Error(`seed ${seed}, life ${life}`, { cause: error });
        if (random.chance(0.2)) replica.machine.kill();
        else replica.machine.powerOff(random.pick([0, 0.5, 0.9]));
        seen.cuts++;
      }
    }
    if (manifests.at(-1).streams[1].sizes.cleanedBytes > 0) seen.cleaned++;
  }
  assert.ok(seen.cuts > 100 && seen.installs > 10 && seen.cleaned > 6, JSON.stringify(seen));
});

test("a disk that is full at any one write or sync loses nothing", () => {
  const { blocks } = drawBlocks(new Random(3), 30, 12);
  const { manifests } = reference(blocks);
  assert.ok(manifests.at(-1).streams[1].sizes.cleanedBytes > 0);
  const runAll = (replica) => {
    while (replica.height < blocks.length - 1) {
      replica.runBlock();
      replica.flush();
      replica.machine.stores.snapshots.sweep([]);
    }
    replica.until(() => replica.durableHeight === blocks.length - 1);
  };
  let failures = 0;
  for (let failed = true; failed; failures++) {
    const replica = new Replica(failures, blocks);
    const { machine } = replica;
    replica.open();
    let room = failures;
    machine.disk.fault = () => (room-- <= 0 ? "ENOSPC" : undefined);
    try {
      runAll(replica);
      failed = false;
    } catch (error) {
      assert.match(error.message, /ENOSPC/);
    }
    machine.disk.fault = undefined;
    if (failures % 2 === 0) machine.powerOff(0.5);
    replica.open();
    runAll(replica);
    assert.equal(layoutOf(replica.snapshot()), layoutOf(manifests.at(-1)));
  }
  assert.ok(failures > 30, `${failures} calls`);
});

test("a start finds a changed bit in any row of the index, and a row that is gone", () => {
  const random = new Random(1);
  const { blocks } = drawBlocks(random, 20, 12);
  const replica = new Replica(0, blocks);
  replica.open();
  while (replica.height < 20) replica.runBlock();
  replica.await((done) => replica.state.flush(done));
  const { machine } = replica;
  const sound = machine.rows;
  for (const [key, value] of sound) {
    const changed = new Map(sound).set(key, flip(random.below(value.length))(Buffer.from(value)));
    for (const rows of [changed, new Map([...sound].filter(([other]) => other !== key))]) {
      machine.rows = rows;
      assert.throws(
        () => machine.open(),
        (error) => error instanceof StorageError && error.path === "data/state",
        JSON.stringify(key),
      );
    }
  }
});

test("idle blocks are not owed for ever where each of them fills a segment", () => {
  // As the checkpoint of a large cluster does.
  const records = [[plainRecords([["\0x", Buffer.alloc(4000)]])], []];
  const replica = new Replica(0, [{ rows: new Map() }]);
  replica.open();
  const owed = Array.from({ length: 12 }, (_, i) => {
    replica.ready();
    replica.await((done) => replica.state.apply(undefined, done, { records, idle: i >= 6 }));
    return replica.state.cleaningOwed;
  });
  assert.deepEqual([owed[5], ...owed.slice(8)], [true, false, false, false, false]);
});

test("the key cache is a Map while it says so, and never gives a wrong place", () => {
  for (const bytesMax of [0, 72 * KIB, 200 * KIB, 2 ** 24]) {
    const random = new Random(bytesMax);
    const cache = new KeyCache(bytesMax, random.word() | 0);
    const model = new Map();
    let hits = 0;
    const check = (key, found) => {
      if (found || cache.complete) assert.equal(text(found), model.get(key));
      if (found) hits++;
    };
    for (let i = 0; i < 40_000; i++) {
      const number = random.below(Math.min(6000, 50 + i / 4));
      const key = `\x01${number}`.padEnd(number % 50 === 0 ? 300 : number % 30, "\xe9");
      if (random.chance(0.3)) {
        check(key, cache.get(key));
        continue;
      }
      const place = random.chance(0.3) ? undefined : random.bytes(15);
      check(key, cache.swap(key, place));
      if (place) model.set(key, text(place));
      else model.delete(key);
    }
    for (const key of model.keys()) check(key, cache.get(key));
    assert.deepEqual([cache.complete, hits > 2000], [bytesMax === 2 ** 24, bytesMax > 0]);
  }
});
