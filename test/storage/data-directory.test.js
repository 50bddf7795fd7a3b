import assert from "node:assert/strict";
import fs from "node:fs";
import { test } from "node:test";
import { createDataDirectory, prepareRejoin } from "../../dist/host/storage/data-directory.js";
import { forbid } from "../support/faults.js";
import { link, replayed } from "./machine.js";
import { call, realStorage } from "./real-storage.js";

async function used(t) {
  const real = realStorage(t);
  const storage = await real.open();
  storage.journal.append(link(1));
  await call(storage.journal, "sync");
  await storage.close();
  return real;
}

test("a directory in use is refused to a second replica and to a rejoin", async (t) => {
  const { directory, open } = realStorage(t);
  const first = await open();
  await assert.rejects(open(), { code: "locked" });
  assert.throws(() => prepareRejoin(directory), { code: "locked" });
  await first.close();
  assert.equal((await open()).rejoin, undefined);
});

test("every lost part is named, and none is made afresh", async (t) => {
  const { directory, open } = await used(t);
  const parts = ["", "/format.json", "/log", "/log/index", "/log/000000000000.log", "/snapshots"];
  for (const part of [...parts, "/snapshots/index", "/state", "/state/index", "/state/0"]) {
    const path = directory + part;
    fs.renameSync(path, `${directory}-hidden`);
    await assert.rejects(open(), { code: "missing", path, message: /destiny rejoin/ });
    fs.renameSync(`${directory}-hidden`, path);
  }
  assert.equal(replayed((await open()).journal).length, 1);
});

test("an emptied state database is refused", async (t) => {
  const { directory, open } = await used(t);
  fs.rmSync(`${directory}/state/0/CURRENT`);
  await assert.rejects(open(), { code: "damaged", path: `${directory}/state/0` });
});

test("another cluster, another application and a newer format are refused by name", async (t) => {
  const { directory, open } = await used(t);
  await assert.rejects(open({ cluster: new Uint8Array(32).fill(1) }), /fingerprint 0000.*has 0101/);
  await assert.rejects(open({ application: "ledger" }), /application "kv", not "ledger"/);
  assert.throws(() => createDataDirectory(directory), /already holds data/);
  fs.writeFileSync(`${directory}/format.json`, '{"version":2}');
  await assert.rejects(open(), { code: "version" });
  fs.writeFileSync(`${directory}/format.json`, "null");
  await assert.rejects(open(), { code: "damaged" });
});

test("a rejoin keeps the old data, and lasts until a start has been logged", async (t) => {
  const { directory, open } = await used(t);
  assert.equal(prepareRejoin(directory), `${directory}.old-1`);
  assert.ok(fs.statSync(`${directory}.old-1/log/000000000000.log`).size > 0);
  await (await open()).close();
  const storage = await open();
  assert.deepEqual([Boolean(storage.rejoin), replayed(storage.journal)], [true, []]);
  storage.rejoin.recorded();
  await storage.close();
  assert.equal((await open()).rejoin, undefined);
  assert.ok(!fs.existsSync(`${directory}.old-2`));
});

test("after a throw in the middle of an event, nothing of that event reaches the log", async (t) => {
  const { open } = await used(t);
  const failure = await new Promise((onFailure) => {
    void open({ onFailure }).then(({ journal, close }) =>
      journal.sync(() => {
        journal.append(link(2));
        journal.sync(() => assert.fail("no callback runs after a failure"));
        throw Object.assign(new Error("a bug"), { close });
      }),
    );
  });
  await failure.close();
  assert.equal(replayed((await open()).journal).length, 1);
});

test("a failed sync stops the storage, names the file, and takes its group back", async (t) => {
  const { open } = await used(t);
  let fail;
  const failure = new Promise((resolve) => (fail = resolve));
  const storage = await open({ onFailure: fail });
  const failing = t.mock.method(fs, "fdatasync", (_fd, done) =>
    setImmediate(done, new Error("EIO: i/o error")),
  );
  storage.journal.append(link(2));
  storage.journal.sync(() => assert.fail("nothing was made durable"));
  assert.match((await failure).message, /Cannot sync .*000000000000\.log: EIO/);
  await storage.close();
  assert.equal(failing.mock.callCount(), 1);
  failing.mock.restore();
  assert.equal(replayed((await open()).journal).length, 1);
});

test("a short write is completed", async (t) => {
  const { open } = await used(t);
  const storage = await open();
  t.mock.method(fs, "writevSync", (fd, [first], offset) => fs.writeSync(fd, first, 0, 5, offset));
  storage.journal.append(link(2));
  await call(storage.journal, "sync");
  await storage.close();
  assert.equal(replayed((await open()).journal).length, 2);
});

const VOLUMES = {
  link(_t, directory) {
    fs.renameSync(directory, `${directory}-disk`);
    fs.symlinkSync(`${directory}-disk`, directory);
  },
  "mount point"(t, directory) {
    const { renameSync } = fs;
    t.mock.method(fs, "renameSync", (from, to) => {
      if (from === directory) throw Object.assign(new Error("busy"), { code: "EBUSY" });
      renameSync(from, to);
    });
  },
};

for (const [kind, arrange] of Object.entries(VOLUMES)) {
  test(`a rejoin keeps the data on its volume when the directory is a ${kind}`, async (t) => {
    const { directory, open } = await used(t);
    arrange(t, directory);
    fs.mkdirSync(`${directory}/lost+found`);
    assert.equal(prepareRejoin(directory), `${directory}/old-1`);
    assert.equal(prepareRejoin(directory), `${directory}/old-2`);
    assert.ok(fs.statSync(`${directory}/old-1/log/000000000000.log`).size > 0);
    assert.ok(fs.existsSync(`${directory}/lost+found`));
    const storage = await open();
    assert.deepEqual([Boolean(storage.rejoin), replayed(storage.journal)], [true, []]);
  });
}

test("where a directory cannot be synced, as on Windows, none is", async (t) => {
  const { platform } = process;
  t.after(() => Object.defineProperty(process, "platform", { value: platform }));
  Object.defineProperty(process, "platform", { value: "win32" });
  const { fsyncSync } = fs;
  const refuse = (fd) => assert.ok(!fs.fstatSync(fd).isDirectory(), "EPERM");
  t.mock.method(fs, "fsyncSync", (fd) => (refuse(fd), fsyncSync(fd)));
  // Only directories are synced with this.
  forbid(t, fs, "fsync");
  const { open } = await used(t);
  assert.equal(replayed((await open()).journal).length, 1);
});
