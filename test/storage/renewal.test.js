// The database in use is copied into a fresh one, to be rid of deleted rows and of long records.
import assert from "node:assert/strict";
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { join } from "node:path";
import { describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { MIB } from "../../dist/formats/limits.js";
import { Random } from "../../dist/tools/sim/random.js";
import "../support/faults.js";
import { until } from "../support/net.js";
import { call, realStorage } from "./real-storage.js";

/** Two looks at whether a copy is due. */
const LOOKS_MS = 4500;
const keyOf = (i) => `\x01${String(i).padStart(7, "0")}`;
const rowsOf = (from, to, value) =>
  Array.from({ length: to - from }, (_, i) => [keyOf(from + i), value]);

/** Real storage, and a plain map that takes the same writes. */
async function modelled(t) {
  const { directory, open } = realStorage(t);
  const folder = join(directory, "state");
  const model = new Map();
  let storage = await open();
  return {
    folder,
    state: () => storage.state,
    databases: () => fs.readdirSync(folder).filter((name) => /^\d+$/.test(name)),
    bytes: () =>
      fs
        .readdirSync(folder, { recursive: true })
        .reduce((sum, name) => sum + fs.statSync(join(folder, name)).size, 0),
    /** As if LevelDB had logged the compactions of many gigabytes. */
    lengthenLog: () => fs.truncateSync(join(folder, "0", "LOG"), 4 * MIB),
    async write(rows) {
      for (const [key, value] of rows) void (value ? model.set(key, value) : model.delete(key));
      await call(storage.state, "apply", new Map(rows));
      await call(storage.state, "flush");
    },
    async restart() {
      await storage.close();
      storage = await open();
    },
    async check() {
      const all = { start: "", end: "\xff", rowsMax: Infinity, bytesMax: Infinity };
      const rows = await call(storage.state, "scan", all);
      assert.equal(rows.length, model.size);
      assert.ok(rows.every(([key, value]) => value.equals(model.get(key))));
    },
  };
}

// They mostly wait.
describe("renewal", { concurrency: true }, () => {
  for (const [what, count, valueBytes] of [
    ["many small rows", 60_000, 20],
    ["few large rows", 1000, 20_000],
  ]) {
    test(`the room of ${what} comes back once they are deleted, with no further write`, async (t) => {
      const store = await modelled(t);
      await store.write(rowsOf(0, count, Buffer.alloc(valueBytes, 1)));
      await store.write(rowsOf(3, count, undefined));
      assert.ok(store.bytes() > 2 * MIB);
      await until("the room is back", () => store.bytes() < MIB / 4);
      await store.check();
    });
  }

  test("it comes back too if the replica stops just after the deletions", async (t) => {
    const store = await modelled(t);
    await store.write(rowsOf(0, 1000, Buffer.alloc(20_000, 1)));
    await store.write(rowsOf(3, 1000, undefined));
    await store.restart();
    await until("the room is back", () => store.bytes() < MIB / 4);
    await store.check();
  });

  test("overwrites, and the engine's own deletions, cause no copy", async (t) => {
    const store = await modelled(t);
    const engineRows = (value) => rowsOf(0, 2000, value).map(([key]) => [`\0${key}`, value]);
    for (let round = 0; round < 3; round++) {
      const value = Buffer.alloc(1000, round);
      await store.write([...rowsOf(0, 2000, value), ...engineRows(value)]);
      await store.write(engineRows(undefined));
    }
    await sleep(LOOKS_MS);
    assert.deepEqual(store.databases(), ["0"]);
  });

  test("a long LOG goes, and neither a write during the copy nor an open view is lost", async (t) => {
    const store = await modelled(t);
    const random = new Random(1);
    await store.write(rowsOf(0, 30_000, Buffer.of(0)));
    const view = await call(store.state(), "freeze");
    store.lengthenLog();
    let duringCopy = 0;
    for (let round = 1; store.state().backend.current.number === 0; round++) {
      const change = () => (random.chance(0.3) ? undefined : Buffer.from(String(round)));
      await store.write(Array.from({ length: 20 }, () => [keyOf(random.below(31_000)), change()]));
      if (store.databases().length === 2) duringCopy++;
    }
    assert.ok(duringCopy > 3, String(duringCopy));
    await store.check();
    const range = { start: "", end: "\xff", rowsMax: Infinity, bytesMax: Infinity };
    assert.equal((await call(view, "scan", range)).length, 30_000);
    view.close();
    await until("the old one is gone", () => store.databases().join() === "1");
    assert.ok(fs.statSync(join(store.folder, "1", "LOG")).size < MIB / 16);
    await store.restart();
    await store.check();
  });

  test("a stop during the copy loses nothing, and the next start removes the copy", async (t) => {
    const store = await modelled(t);
    await store.write(rowsOf(0, 30_000, Buffer.of(0)));
    store.lengthenLog();
    while (store.databases().length === 1) await sleep(2);
    await store.write(rowsOf(0, 10, Buffer.of(1)));
    await store.restart();
    assert.deepEqual(store.databases(), ["0"]);
    await store.check();
  });

  test("an installation that begins during the copy is what stays", async (t) => {
    const store = await modelled(t);
    await store.write(rowsOf(0, 30_000, Buffer.of(0)));
    store.lengthenLog();
    while (store.databases().length === 1) await sleep(2);
    const staged = await call(store.state(), "stage");
    await call(staged, "write", [["installed", Buffer.of(1)]]);
    await call(staged, "commit");
    await until("the others are gone", () => store.databases().join() === "2");
    await store.restart();
    assert.deepEqual([store.state().get("installed"), store.state().get(keyOf(0))].join(), "\x01,");
  });
});

test("a copy does not fill the disk", async (t) => {
  const store = await modelled(t);
  const full = t.mock.method(fs.promises, "statfs", () =>
    Promise.resolve({ bsize: 4096, blocks: 1e6, bavail: 100 }),
  );
  syncBuiltinESMExports();
  t.after(() => (full.mock.restore(), syncBuiltinESMExports()));
  await store.write(rowsOf(0, 10, Buffer.of(0)));
  store.lengthenLog();
  await until("it is given up", () => full.mock.callCount() && store.databases().join() === "0");
  await store.check();
});
