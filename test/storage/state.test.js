import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { MemoryBackend } from "../../dist/host/storage/state/memory-backend.js";
import { WriteBehindState } from "../../dist/host/storage/state/write-behind.js";
import { Random } from "../../dist/tools/sim/random.js";
import { until } from "../support/net.js";
import "../support/faults.js";
import { link, Machine, replayed } from "./machine.js";
import { call, realStorage, scan } from "./real-storage.js";

function naiveScan(model, { start = "", end = "\xff", rowsMax = Infinity, bytesMax = Infinity }) {
  const keys = [...model.keys()].filter((key) => key >= start && key < end).sort();
  const rows = [];
  let bytes = 0;
  for (const key of keys) {
    if (rows.length >= rowsMax || bytes >= bytesMax) break;
    rows.push([key, [...model.get(key)]]);
    bytes += key.length + model.get(key).length;
  }
  return { rows, more: rows.length < keys.length };
}

const STORES = {
  LevelDB: async (t) => (await realStorage(t).open()).state,
  memory() {
    const defer = (delayMs, run) => (delayMs ? setTimeout(run, delayMs) : setImmediate(run));
    const journal = { sync: setImmediate };
    return new WriteBehindState({ backend: new MemoryBackend(defer), journal, defer });
  },
};

for (const [name, open] of Object.entries(STORES)) {
  test(`${name}: gets, scans and frozen views agree with a plain map`, async (t) => {
    const state = await open(t);
    const random = new Random(7);
    const letters = () => random.pick(["", "\0", "a", "b", "\x80", "\xff"]);
    const key = () => `\x01${letters()}${letters()}${letters()}`;
    const model = new Map();
    const checks = [];
    for (let block = 0; block < 300; block++) {
      const writes = new Map();
      for (let i = random.below(12); i > 0; i--) {
        writes.set(key(), random.chance(0.45) ? undefined : random.bytes(random.below(6)));
      }
      for (const [k, value] of writes) void (value ? model.set(k, value) : model.delete(k));
      const ready = call(state, "apply", writes);

      const probe = key();
      assert.deepEqual(state.get(probe)?.join(), model.get(probe)?.join());
      const limits = { rowsMax: random.int(1, 20), bytesMax: random.int(1, 100) };
      const range = { start: key(), end: random.pick([key(), "\x02"]), ...limits };
      checks.push([scan(state, range), naiveScan(model, range)]);
      if (random.chance(0.1)) {
        const later = call(state, "freeze").then(async (view) => {
          await call(state, "flush");
          return scan(view).finally(() => view.close());
        });
        checks.push([later, naiveScan(model, {})]);
      }
      await (random.chance(0.1) ? call(state, "flush") : ready);
    }
    for (const [found, expected] of checks) assert.deepEqual(await found, expected);
  });
}

test("after a crash the state is whole blocks, and not ahead of the log", () => {
  let behind = 0;
  for (let seed = 0; seed < 200; seed++) {
    const machine = new Machine(seed, { state: { flushBytes: 700 }, log: { padding: false } });
    const { journal, state } = machine.open();
    for (let height = 1, last = machine.random.int(5, 30); height <= last; height++) {
      journal.append(link(height));
      state.apply(new Map(["a", "b"].map((key) => [key, Uint8Array.of(height)])), () => {});
      machine.steps(machine.random.below(6));
    }
    machine.powerOff(0.5);
    const after = machine.open();
    const [a, b] = ["a", "b"].map((key) => after.state.get(key)?.[0] ?? 0);
    const logged = replayed(after.journal).length;
    assert.ok(a === b && a <= logged, `seed ${seed}: rows ${a} and ${b}, log ${logged}`);
    if (a > 0 && a < logged) behind++;
  }
  assert.ok(behind > 20);
});

test("a slow disk holds execution back instead of filling memory", () => {
  const machine = new Machine(1, { state: { flushBytes: 2000, overlayBytesMax: 10_000 } });
  const { state } = machine.open();
  let [blocks, peakBytes] = [0, 0];
  const next = () => {
    if (++blocks <= 200) state.apply(new Map([[`k${blocks}`, new Uint8Array(1000)]]), next);
    peakBytes = Math.max(peakBytes, state.overlayBytes);
  };
  next();
  machine.settle();
  assert.equal(machine.rows.size, 200);
  assert.ok(peakBytes >= 10_000 && peakBytes < 11_200, String(peakBytes));
});

test("a staged state replaces the old one wholly, or leaves no trace", async (t) => {
  const { directory, open } = realStorage(t);
  const databases = () => fs.readdirSync(`${directory}/state`).filter((name) => name !== "index");
  const stage = async ({ state }) => {
    const staged = await call(state, "stage");
    await call(staged, "write", [["new", Uint8Array.of(2)]]);
    return staged;
  };
  let storage = await open();
  await call(storage.state, "apply", new Map([["old", Uint8Array.of(1)]]));
  await call(storage.state, "flush");
  await call(await stage(storage), "abort");
  await stage(storage);
  assert.deepEqual((await scan(storage.state)).rows, [["old", [1]]]);
  await storage.close();

  storage = await open();
  assert.deepEqual(databases(), ["0"]);
  const view = await call(storage.state, "freeze");
  await call(storage.state, "apply", new Map([["unwritten", Uint8Array.of(3)]]));
  await call(await stage(storage), "commit");
  assert.deepEqual((await scan(storage.state)).rows, [["new", [2]]]);
  assert.deepEqual((await scan(view)).rows, [["old", [1]]]);
  view.close();
  await until("the old database is gone", () => databases().length === 1);
  await storage.close();
  assert.deepEqual((await scan((await open()).state)).rows, [["new", [2]]]);
});

test("a compaction during a frozen view brings back no older value", async (t) => {
  const { state } = await realStorage(t).open();
  const { db } = state.backend.current;
  const compact = (key) => db.compactRange(Buffer.from(key), Buffer.from(key));
  const write = async (keys, version) => {
    const valueOf = (key) => new Uint8Array(key === "k" ? 2 ** 20 : 1).fill(version);
    await call(state, "apply", new Map(keys.map((key) => [key, valueOf(key)])));
    await call(state, "flush");
    // A range that holds nothing only turns the write buffer into a table.
    await compact("z");
  };
  for (const key of ["a", "m"]) await write([key], 1);
  const view = await call(state, "freeze");
  for (const version of [2, 3, 4]) await write(["a", "k", "m"], version);
  // Were all versions of k kept, they would fill two tables, and this would move only the first.
  await compact("a");
  assert.equal(state.get("k")[0], 4);
  assert.equal((await scan(view)).rows.join(" "), "a,1 m,1");
  view.close();
});

test("a frozen view can be read in pages, in any order", async (t) => {
  const { state } = await realStorage(t).open();
  const model = new Map([..."bcdefgh"].map((key, i) => [key, Uint8Array.of(i)]));
  await call(state, "apply", model);
  const view = await call(state, "freeze");
  await call(state, "apply", new Map([["e", undefined]]));
  await call(state, "flush");
  const random = new Random(3);
  const key = () => random.pick([..."abcdefghi"]) + random.pick(["", "\0"]);
  for (let i = 0; i < 200; i++) {
    const range = { start: key(), end: key(), rowsMax: random.int(1, 4) };
    assert.deepEqual(await scan(view, range), naiveScan(model, range));
  }
  view.close();
});

test("an installed state lies in small tables, of which few can be mapped at once", async (t) => {
  const { directory, open } = realStorage(t);
  const staged = await call((await open()).state, "stage");
  for (let i = 10; i < 18; i++) await call(staged, "write", [[`k${i}`, new Uint8Array(2e6)]]);
  await call(staged, "commit");
  const tables = fs.readdirSync(`${directory}/state/1`).filter((name) => name.endsWith(".ldb"));
  const sizes = tables.map((name) => fs.statSync(`${directory}/state/1/${name}`).size);
  assert.ok(sizes.length >= 4 && Math.max(...sizes) < 5e6, sizes.join());
});

test("a write is not durable until the name of LevelDB's log file is", async (t) => {
  const { directory, open } = realStorage(t);
  let onFailure;
  const failure = new Promise((resolve) => (onFailure = resolve));
  const { state } = await open({ onFailure });
  t.mock.method(fs, "fsync", (_fd, done) => setImmediate(done, new Error("EIO")));
  await call(state, "apply", new Map([["k", Uint8Array.of(1)]]));
  const outcome = await Promise.race([failure, call(state, "flush")]);
  assert.equal(outcome?.path, `${directory}/state/0`);
});

test("closing is safe at any moment of scans, writes and an installation", async (t) => {
  const { open } = realStorage(t);
  const rows = Array.from({ length: 200 }, (_, i) => [`k${i}`, new Uint8Array(100)]);
  for (const turns of [0, 1, 3, 8, 20]) {
    const storage = await open();
    const { state } = storage;
    await call(state, "apply", new Map(rows));
    const view = await call(state, "freeze");
    await new Promise((close) => {
      let left = turns;
      const step =
        (next) =>
        (...values) =>
          left-- === 0 ? close() : next(...values);
      const read = () => view.scan({ start: "", end: "l", rowsMax: 50, bytesMax: 1e6 }, step(read));
      read();
      state.stage(
        step((staged) =>
          staged.write(
            rows,
            step(() => staged.commit(() => {})),
          ),
        ),
      );
    });
    await storage.close();
    assert.throws(() => state.get("k1"), { name: "StorageError" });
  }
  assert.equal((await scan((await open()).state)).rows.length, rows.length);
});
