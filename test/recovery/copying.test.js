// Copying from a replica that cleans meanwhile. It is simulated, and moves on as chunks are copied.
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { copyLatest } from "../../dist/host/storage/backup-copy.js";
import { encodeIndex } from "../../dist/host/storage/index-file.js";
import { chunkName, SNAPSHOT_FORMAT } from "../../dist/host/storage/snapshot-files.js";
import { scratch } from "../support/cli.js";
import { addSnapshot } from "./forged.js";
import "../support/faults.js";

const SEGMENTS = 40;
const ISSUER = { domain: { cluster: new Uint8Array(32), epoch: 0 }, verify: () => true };

/** Gives the function that replaces the oldest segments, and deletes what the new snapshot lacks. */
function cleaningReplica(folder) {
  let first = 0;
  return (count) => {
    const height = (first += count);
    const segments = Array.from({ length: SEGMENTS }, (_, i) => Buffer.from(`${first + i}`));
    const { root, chunks } = addSnapshot(folder, height, [[], segments]);
    const kept = new Set([root, ...chunks].map(chunkName));
    for (const name of fs.readdirSync(folder)) if (!kept.has(name)) fs.rmSync(join(folder, name));
    const certificates = [{ height, root, signature: root }];
    fs.appendFileSync(join(folder, "index"), encodeIndex(SNAPSHOT_FORMAT, { certificates }));
  };
}

/** `pace` gives how many segments the replica replaces after so many files have been copied. */
async function copyWhileCleaning(t, pace) {
  const [source, target] = [scratch(), scratch()];
  const clean = cleaningReplica(source);
  clean(1);
  const written = [];
  const { writeFileSync } = fs;
  t.mock.method(fs, "writeFileSync", (path, ...rest) => {
    writeFileSync(path, ...rest);
    const count = path.startsWith(target) && pace(written.push(path));
    if (count) clean(count);
  });
  const { root, manifest } = await copyLatest(source, ISSUER, target);
  const names = ["index", ...[root, ...manifest.chunks].map(chunkName)];
  assert.deepEqual(fs.readdirSync(target).sort(), names.sort());
  assert.equal(new Set(written).size, written.length, "nothing is copied twice");
  return manifest.height;
}

test("a copy ends although the replica deletes segments faster than they are copied", async (t) => {
  assert.equal(await copyWhileCleaning(t, () => 5), 1);
});

test("with too few descriptors, a copy goes on to a later snapshot and keeps what it has", async (t) => {
  const held = new Set();
  const { openSync, closeSync } = fs;
  t.mock.method(fs, "openSync", (path, ...rest) => {
    if (held.size === 20) throw Object.assign(new Error("too many files"), { code: "EMFILE" });
    const fd = openSync(path, ...rest);
    held.add(fd);
    return fd;
  });
  t.mock.method(fs, "closeSync", (fd) => {
    held.delete(fd);
    closeSync(fd);
  });
  assert.equal(await copyWhileCleaning(t, (copied) => copied === 10 && 20), 21);
  assert.equal(held.size, 0);
});
