import assert from "node:assert/strict";
import { hash } from "node:crypto";
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { join } from "node:path";
import { test } from "node:test";
import { CounterFile, zeroCounterFile } from "../../dist/trusted/counter-file.js";
import { decodeFile, encodeFile, encodeSave } from "../../dist/trusted/counter-format.js";
import { ThreshSign } from "../../dist/trusted/thresh-sign.js";
import { claim, promised, scratch } from "../support/keys.js";
import "../support/faults.js";

const SECTOR = 512;
const owner = new Uint8Array(32).fill(3);
const domain = { cluster: new Uint8Array(32), epoch: 0 };
const keys = { sign: (m) => hash("sha512", m, "buffer"), verify: () => true, signShare: (m) => m };
const shares = (first, count) =>
  Array.from({ length: count }, (_, i) => ({ kind: "share", claim: claim(0, first + i) }));

function newDirectory(t) {
  const dir = scratch(t);
  fs.writeFileSync(join(dir, "counters"), zeroCounterFile(owner));
  return { dir, file: join(dir, "counters") };
}

async function open(dir, options) {
  const store = await CounterFile.open({ dir, owner, onFailure: assert.fail, ...options });
  const defer = queueMicrotask;
  const signer = new ThreshSign({ issuer: 0, domain, instances: 513, keys, store, defer });
  return { store, ...promised(signer) };
}

function replaceSync(t, fdatasync) {
  const { mock } = t.mock.method(fs, "fdatasync", fdatasync);
  syncBuiltinESMExports();
  t.after(() => (mock.restore(), syncBuiltinESMExports()));
  return mock;
}

test("counters, repeats and the lock outlast restarts and rewrites, in bounded room", async (t) => {
  const { dir, file } = newDirectory(t);
  const far = claim(2 ** 48, 2 ** 40, { instance: 512, counter: 1 });
  let signer = await open(dir, { blankSectors: 4 });
  await signer.continue(far);
  for (let step = 1; step < 60; step++) await signer.share(claim(1, step));
  const last = await signer.share(claim(1, 60));
  assert.ok(fs.statSync(file).size <= 7 * SECTOR);
  await signer.store.close();

  signer = await open(dir);
  assert.deepEqual(await signer.share(claim(1, 60)), last);
  assert.equal(await signer.share(claim(1, 60, { fill: 2 })), "stale");
  assert.deepEqual((await signer.continue(far)).old, far.value);
  assert.equal(await signer.observe(claim(1, 61), last), true);
  await signer.store.close();

  signer = await open(dir);
  assert.equal(await signer.share(claim(2, 1)), "locked");
  await signer.store.close();
  assert.equal(fs.statSync(file).mode & 0o777, 0o600);
});

test("a group of calls costs one sync, and refusals and repeats cost none", async (t) => {
  const signer = await open(newDirectory(t).dir);
  const syncs = replaceSync(t, fs.fdatasync);
  await Promise.all(shares(1, 40).map((record) => signer.share(record.claim)));
  await Promise.all([signer.share(claim(0, 1)), signer.share(claim(0, 40))]);
  assert.equal(syncs.callCount(), 1);
  await signer.store.close();
});

test("after a failed sync nothing is answered, and the failure names the file", async (t) => {
  const { dir, file } = newDirectory(t);
  let onFailure;
  const failed = new Promise((resolve) => (onFailure = resolve));
  const signer = await open(dir, { onFailure });
  replaceSync(t, (_fd, done) => setImmediate(done, new Error("EIO")));
  let answers = 0;
  signer.share(claim(0, 1)).then(() => answers++);
  assert.ok((await failed).message.startsWith(`Cannot write ${file}: EIO. Make room`));
  signer.share(claim(0, 1)).then(() => answers++);
  await new Promise(setImmediate);
  await signer.store.close();
  assert.equal(answers, 0);
});

test("a crash that keeps any subset of a save's sectors leaves a prefix of it", () => {
  const [before, during] = [shares(1, 5), shares(6, 27)];
  const save = encodeSave(during, 2);
  assert.equal(save.length, 3 * SECTOR);
  for (let kept = 0; kept < 8; kept++) {
    const bytes = encodeFile(owner, before, 5);
    for (const i of [0, 1, 2].filter((bit) => (kept >> bit) & 1)) {
      save.copy(bytes, (2 + i) * SECTOR, i * SECTOR, (i + 1) * SECTOR);
    }
    const whole = [0, 1, 0, 2, 0, 1, 0, 3][kept];
    assert.deepEqual(decodeFile(owner, bytes).records, [...before, ...during.slice(0, 9 * whole)]);
  }
});

test("any changed byte, and any lost, zeroed or moved sector, is damage and never a torn save", () => {
  const good = encodeFile(owner, shares(1, 2), 3);
  const blank = Buffer.from(good.subarray(-SECTOR));
  good.set(encodeSave(shares(3, 1), 2), 2 * SECTOR);
  good.set(encodeSave(shares(4, 1), 3), 3 * SECTOR);
  assert.equal(decodeFile(owner, good).records.length, 4);
  const kindAfter = (change) => {
    const bytes = Buffer.from(good);
    change(bytes);
    return decodeFile(owner, bytes).kind;
  };
  const changes = [
    ...Array.from(good.keys(), (at) => (bytes) => (bytes[at] ^= 1)),
    ...[0, 1, 2, 3].map((i) => (bytes) => bytes.fill(0, i * SECTOR, (i + 1) * SECTOR)),
    ...[0, 1, 2].map((i) => (bytes) => bytes.set(blank, i * SECTOR)),
    (bytes) => bytes.copy(bytes, 3 * SECTOR, 2 * SECTOR, 3 * SECTOR),
  ];
  assert.deepEqual(new Set(changes.map(kindAfter)), new Set(["damaged"]));
  for (const length of [0, 10, SECTOR, 3 * SECTOR, good.length - 1]) {
    assert.equal(decodeFile(owner, good.subarray(0, length)).kind, "damaged");
  }
});

test("missing, damaged or foreign state locks the signer and is left as it is", async (t) => {
  const cases = [
    [undefined, /it is missing/],
    [Buffer.alloc(0), /header is damaged/],
    [zeroCounterFile(new Uint8Array(32)), /belongs to another signer/],
  ];
  for (const [contents, reason] of cases) {
    const dir = scratch(t);
    const file = join(dir, "counters");
    if (contents) fs.writeFileSync(file, contents);
    const signer = await open(dir);
    assert.match(signer.store.loss, reason);
    assert.equal(await signer.share(claim(0, 1)), "locked");
    assert.equal(await signer.continue(claim(1, 0)), "locked");
    await signer.store.close();
    assert.deepEqual(fs.existsSync(file) ? fs.readFileSync(file) : undefined, contents);
  }
});

test("a rewrite that was cut off is ignored", async (t) => {
  const { dir, file } = newDirectory(t);
  fs.writeFileSync(file, encodeFile(owner, shares(1, 1), 0));
  fs.writeFileSync(`${file}.next`, "half a file");
  const signer = await open(dir);
  assert.equal(await signer.share(claim(0, 1, { fill: 2 })), "stale");
  await signer.store.close();
});

test("a second copy on one state is refused, and so is a newer format", async (t) => {
  const { dir, file } = newDirectory(t);
  const first = await open(dir);
  await assert.rejects(open(dir), /is in use by another signer/);
  // As an operator might, who takes it for a stale one.
  fs.rmSync(join(dir, "lock"));
  await assert.rejects(open(dir), /is in use by another signer/);
  await first.store.close();
  const header = zeroCounterFile(owner);
  header.writeUInt32BE(2, 16);
  hash("sha256", header.subarray(0, -16), "buffer").copy(header, SECTOR - 16);
  fs.writeFileSync(file, header);
  await assert.rejects(open(dir), /signer state version 2, .* Upgrade/);
});
