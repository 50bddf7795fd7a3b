// What scans leave behind in LevelDB, and what they make it clear away.
import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { MIB } from "../../dist/formats/limits.js";
import { LevelReader } from "../../dist/host/storage/state/level-reader.js";
import { until } from "../support/net.js";
import { call, realStorage, scan } from "./real-storage.js";
import { forbid } from "../support/faults.js";

setFlagsFromString("--expose-gc");
const collect = runInNewContext("gc");

async function write(state, rows) {
  await call(state, "apply", new Map(rows));
  await call(state, "flush");
}

for (const [what, valueBytes, rowsMax] of [
  ["stopped early", MIB, 1],
  ["reached its end", 80_000, 10],
]) {
  test(`a closed reader that ${what} holds none of its rows, though it is not collected`, async (t) => {
    const { state } = await realStorage(t).open();
    await write(
      state,
      ["a", "b", "c"].map((key) => [key, new Uint8Array(valueBytes).fill(1)]),
    );
    const readers = [];
    async function residentAfter(bytes) {
      for (let [read, collected] = [0, 0]; read < bytes;) {
        const reader = new LevelReader(state.backend.current.db, "a", "z");
        read +=
          (await reader.scan({ start: "a", end: "z", rowsMax, bytesMax: MIB }))[0].length *
          valueBytes;
        await reader.close();
        readers.push(Object.assign(reader, { ahead: [] }));
        if (read < collected + 8 * MIB) continue;
        collected = read;
        collect();
      }
      return process.memoryUsage.rss();
    }
    const before = await residentAfter(24 * MIB);
    const grown = (await residentAfter(128 * MIB)) - before;
    assert.ok(grown < 64 * MIB, `it grew by ${grown} bytes`);
  });
}

const QUEUE = Array.from({ length: 30_000 }, (_, i) => `q/${String(i).padStart(8, "0")}`);

for (const [where, range, restart] of [
  ["the range", { start: "q/", end: "q0" }, false],
  ["the range, after a restart,", { start: "q/", end: "q0" }, true],
  ["the range before them", { start: "p/", end: "p0" }, false],
]) {
  test(`a scan of ${where} clears deleted rows away, and no others`, async (t) => {
    const { directory, open } = realStorage(t);
    let storage = await open();
    const kept = ["a", "p/", "q/", "q/\0", "r"].map((key) => [key, Uint8Array.of(1)]);
    await write(storage.state, [...kept, ...QUEUE.map((key) => [key, Uint8Array.of(2)])]);
    await write(
      storage.state,
      [...QUEUE, ...(range.start === "p/" ? ["q/", "q/\0"] : [])].map((key) => [key, undefined]),
    );
    const expected = kept.filter(([key]) => storage.state.get(key)).map(([key]) => [key, [1]]);
    if (restart) {
      await storage.close();
      storage = await open();
    }
    const storedBytes = () =>
      fs
        .readdirSync(`${directory}/state/0`)
        .reduce((sum, name) => sum + fs.statSync(`${directory}/state/0/${name}`).size, 0);
    assert.ok(storedBytes() > 500_000);
    // A scan during the compaction would keep the old table's file until the next.
    const { tidier } = storage.state.backend.current;
    const cleared = async () =>
      !tidier.busy && (storedBytes() < 100_000 || !(await scan(storage.state, range)));
    await until("they are gone", cleared, 20_000);
    assert.deepEqual((await scan(storage.state)).rows, expected);
  });
}

test("scans of rows that are all there compact nothing", async (t) => {
  const { state } = await realStorage(t).open();
  await write(
    state,
    QUEUE.map((key) => [key, Uint8Array.of(2)]),
  );
  const { db, tidier } = state.backend.current;
  await db.compactRange(Buffer.from("q"), Buffer.from("r"));
  const measured = t.mock.method(db, "approximateSize");
  forbid(t, db, "compactRange");
  await scan(state, { start: "q/" });
  await until("it has been looked at", () => measured.mock.callCount() > 0 && !tidier.busy);
});

test("many snapshot chunks at once take few descriptors", async (t) => {
  const { snapshots } = await realStorage(t).open();
  const open = () => fs.readdirSync("/dev/fd").length;
  const before = open();
  const hashes = Array.from({ length: 64 }, (_, i) => Buffer.alloc(32, i));
  const writes = hashes.map((hash) => call(snapshots, "writeChunk", hash, hash));
  assert.ok(open() - before <= 16);
  await Promise.all(writes);
  assert.ok(hashes.every((hash) => snapshots.hasChunk(hash)));
});
