import assert from "node:assert/strict";
import fs from "node:fs";
import test from "node:test";
import { Syncer } from "../../dist/files/syncer.js";
import "../support/faults.js";

/** A syncer on a disk and a clock that the test sets. `sync` tells where the call was made. */
function rig(t) {
  const disk = { nowMs: 0, syncMs: 0.1, hereMs: undefined, blockedMs: 0, error: null };
  let place;
  t.mock.method(fs, "fdatasync", (_fd, done) => {
    place = "pool";
    disk.nowMs += disk.syncMs;
    queueMicrotask(() => done(disk.error));
  });
  t.mock.method(fs, "fdatasyncSync", () => {
    place = "here";
    const ms = disk.hereMs ?? disk.syncMs;
    disk.nowMs += ms;
    disk.blockedMs += ms;
    if (disk.error) throw disk.error;
  });
  const syncer = new Syncer(() => disk.nowMs);
  async function sync() {
    place = undefined;
    let returned = false;
    const answer = new Promise((resolve) => syncer.sync(7, (error) => resolve([error, returned])));
    returned = true;
    const [error, later] = await answer;
    assert.ok(later, "the callback comes after the call");
    if (error) throw error;
    return place;
  }
  return { disk, sync };
}

test("syncs come to the main thread only while the disk has lately been quick", async (t) => {
  const { disk, sync } = rig(t);
  disk.syncMs = 5;
  assert.deepEqual([await sync(), await sync()], ["pool", "pool"]);
  disk.syncMs = 0.1;
  assert.deepEqual([await sync(), await sync(), await sync()], ["pool", "here", "here"]);
  disk.nowMs += 2000;
  assert.equal(await sync(), "pool");
});

test("a disk that turns slow blocks the thread once", async (t) => {
  const { disk, sync } = rig(t);
  await sync();
  disk.syncMs = 150;
  assert.equal(await sync(), "here");
  for (let i = 0; i < 200; i++) assert.equal(await sync(), "pool");
});

test("a disk that is slow only on the main thread blocks it for a small share of the time", async (t) => {
  for (const slowMs of [2, 10, 150]) {
    const { disk, sync } = rig(t);
    disk.hereMs = slowMs;
    for (; disk.nowMs < 15_000; disk.nowMs += 20) await sync();
    const { blockedMs } = disk;
    assert.ok(blockedMs > 0 && blockedMs < disk.nowMs / 25, `${slowMs} ms blocked ${blockedMs}`);
  }
});

test("a failed sync is reported from either place", async (t) => {
  const { disk, sync } = rig(t);
  disk.error = new Error("EIO");
  disk.syncMs = 5;
  await assert.rejects(sync, /EIO/);
  Object.assign(disk, { error: null, syncMs: 0.1 });
  await sync();
  disk.error = new Error("EIO");
  await assert.rejects(sync, /EIO/);
  assert.equal(fs.fdatasyncSync.mock.callCount(), 1);
});
