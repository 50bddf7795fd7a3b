// Storage that has a thread of its own, and writes through Node's pool.
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { plainRecords } from "../../dist/core/rules/records.js";
import { EventGate } from "../../dist/host/storage/event-gate.js";
import { NodeFileSystem } from "../../dist/host/storage/node-file-system.js";
import { StorageThread } from "../../dist/host/storage/storage-thread.js";
import { logRulesOf } from "../../dist/host/storage/stores.js";
import { Random } from "../../dist/tools/sim/random.js";
import { scratch } from "../support/cli.js";
import { call, realStorage } from "./real-storage.js";
import "../support/faults.js";

const LARGE = Buffer.alloc(100_000, "large");

test("a state that is a log has the same segments and rows with a thread, also after a restart", async (t) => {
  const logRules = logRulesOf(2, { snapshotLogBytes: 2 ** 16 });
  const keys = ["\0s1", "\0s2", "\0r1", ...Array.from({ length: 40 }, (_, i) => `\x01${i}`)];
  const outcomes = [];
  for (const threaded of [false, true]) {
    const { open } = realStorage(t);
    const [random, model] = [new Random(3), new Map()];
    const check = (state) => {
      for (const key of keys) assert.equal(state.get(key)?.join(), model.get(key)?.join());
    };
    const { state, close } = await open({ logRules, threaded });
    for (let block = 0; block < 200; block++) {
      const rows = Array.from({ length: 8 }, () => [
        random.pick(keys),
        random.chance(0.2) ? undefined : random.bytes(random.below(600)),
      ]);
      for (const [key, value] of rows) model.set(key, value);
      const records = ["\0", "\x01"].map((first) => [
        plainRecords(rows.filter(([key]) => key[0] === first)),
      ]);
      await call(state, "whenReady");
      await new Promise((ready) => state.apply(undefined, ready, { records, idle: false }));
      check(state);
      if (block % 20 === 0) await call(state, "flush");
    }
    await call(state, "flush");
    await close();
    const { state: reopened } = await open({ logRules, threaded });
    check(reopened);
    outcomes.push(reopened.contents().map(({ sealed, sizes }) => [sealed.join(), sizes]));
  }
  assert.deepEqual(outcomes[1], outcomes[0]);
  assert.ok(outcomes[0][1][1].cleanedBytes > 0);
});

function lateFile(t, onFailure = assert.ifError) {
  const gate = new EventGate(onFailure);
  const disk = new NodeFileSystem(gate, true);
  t.after(() => gate.shut().then(() => disk.closeAll()));
  const path = join(scratch(), "file");
  return { path, file: disk.open(path, "create") };
}

test("a write that waits for its sync is seen by reads, and is synced only once it is made", async (t) => {
  const { path, file } = lateFile(t);
  file.write(0, [LARGE]);
  assert.deepEqual(file.read(0, LARGE.length), LARGE);
  file.write(LARGE.length, [LARGE, LARGE]);
  assert.equal(fs.statSync(path).size, LARGE.length);
  const sizes = [];
  t.mock.method(fs, "fdatasync", (fd, done) => done(void sizes.push(fs.fstatSync(fd).size)));
  await call(file, "sync");
  assert.deepEqual(sizes, [3 * LARGE.length]);
});

test("such a write is finished if it falls short, and stops the storage if it fails", async (t) => {
  let fail;
  const ended = new Promise((resolve) => (fail = resolve));
  const { path, file } = lateFile(t, fail);
  t.mock.method(fs, "writev", (_fd, _parts, _offset, done) => setImmediate(done, null, 0));
  file.write(0, [LARGE]);
  await call(file, "sync");
  assert.deepEqual(fs.readFileSync(path), LARGE);

  t.mock.method(fs, "writevSync", () => {
    throw Object.assign(new Error("no space left on device"), { code: "ENOSPC" });
  });
  file.write(LARGE.length, [LARGE]);
  file.sync(() => assert.fail("a write that failed was called durable"));
  assert.match((await ended).message, /write.*file/);
});

test("the thread writes a file whole, and says when it could not", async (t) => {
  const thread = new StorageThread();
  t.after(() => thread.close());
  const folder = scratch();
  assert.equal(await thread.replaces(join(folder, "absent", "file"), LARGE), false);
  assert.equal(await thread.replaces(join(folder, "file"), LARGE), true);
  assert.deepEqual(fs.readdirSync(folder), ["file"]);
  assert.deepEqual(fs.readFileSync(join(folder, "file")), LARGE);
});

test("the thread reports a write that fails, and refuses work once it has ended", async () => {
  const thread = new StorageThread();
  await assert.rejects(thread.write(join(scratch(), "absent"), []), /does not exist/);
  await thread.close();
  await assert.rejects(thread.hash(LARGE), /has ended/);
});

test("a segment that is damaged is found by the thread's checks, and reported", async (t) => {
  const { open, directory } = realStorage(t);
  const options = { logRules: logRulesOf(2, { snapshotLogBytes: 2 ** 16 }), threaded: true };
  const { state, close } = await open(options);
  const records = [[], [plainRecords([["\x01key", LARGE]])]];
  await new Promise((ready) => state.apply(undefined, ready, { records, idle: false }));
  await call(state, "flush");
  await close();
  const folder = join(directory, "snapshots");
  const path = join(
    folder,
    fs.readdirSync(folder).find((name) => name.endsWith(".chunk")),
  );
  fs.writeFileSync(path, fs.readFileSync(path).fill(0, 100, 101));
  const damage = await new Promise((onDamage) => open({ ...options, onDamage }));
  assert.equal(damage.path, path);
});
