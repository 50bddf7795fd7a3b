// What each primitive costs on this machine, in microseconds of CPU over all threads.
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { closeSync, fdatasyncSync, mkdtempSync, openSync, rmSync, writeSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import { connect, createServer } from "node:tls";
import { crc32 } from "node:zlib";
import { ClassicLevel } from "classic-level";
import { createCrypto } from "../../dist/crypto/create-crypto.js";
import { dealKeys } from "../../dist/crypto/deal.js";
import { sha256 } from "../../dist/crypto/sha256.js";
import { KEY_CACHE_BYTES, KeyCache } from "../../dist/host/storage/state/key-cache.js";
import { INDEX_OPTIONS } from "../../dist/host/storage/state/level-backend.js";
import { PLACE_BYTES } from "../../dist/host/storage/state/places.js";
import { rowChecksum } from "../../dist/host/storage/state/row-checksum.js";
import { tlsOptions } from "../../dist/net/tls.js";
import { KEY_BYTES, Workload } from "../../dist/tools/bench/workload.js";
import { median, VALUE_BYTES } from "../support/script.js";

const WRITE_BYTES = KEY_BYTES + VALUE_BYTES;
/** Writes that are hashed, sent or appended together. */
const BATCH = 256;
const SEGMENT_BYTES = 2 ** 20;
const INDEX_BATCH = 20_000;
const SAMPLES = 5;

async function cpuUsOf(work) {
  const start = process.cpuUsage();
  await work();
  const { user, system } = process.cpuUsage(start);
  return user + system;
}

/** The median of a few samples, of `count` calls each. */
async function cost(count, call) {
  const samples = [];
  for (let sample = 0; sample < SAMPLES; sample++) {
    const us = await cpuUsOf(async () => {
      for (let i = 0; i < count; i++) {
        const result = call();
        if (result instanceof Promise) await result;
        else if (!result) throw new Error("A primitive failed, so its time means nothing");
      }
    });
    samples.push(us / count);
    await nextTurn();
  }
  return median(samples);
}

async function signatures(protocol, replicas, threshold) {
  const { publicKeys, secrets } = dealKeys(protocol, replicas);
  const members = secrets.map(({ replica }) => createCrypto(publicKeys, replica));
  const [crypto] = members;
  const message = randomBytes(100);
  const signature = crypto.sign(message);
  const shares = members
    .slice(0, threshold)
    .map((member, replica) => ({ replica, share: member.signShare("execution", message) }));
  const proof = crypto.combine("execution", shares);
  return {
    ed25519Sign: await cost(1000, () => crypto.sign(message)),
    ed25519Verify: await cost(500, () => crypto.verifyReplica(0, message, signature)),
    blsSign: await cost(60, () => crypto.signShare("execution", message)),
    blsCombine: await cost(60, () => crypto.combine("execution", shares)),
    blsVerify: await cost(30, () => crypto.verifyGroup("execution", message, proof)),
  };
}

async function hashing() {
  const [batch, leaf, node] = [BATCH * WRITE_BYTES, WRITE_BYTES, 65].map((n) => randomBytes(n));
  return {
    hashInBatch: (await cost(200, () => sha256(batch))) / BATCH,
    hashLeaf: await cost(20_000, () => sha256(leaf)),
    hashNode: await cost(20_000, () => sha256(node)),
  };
}

/** Both ends, with the kernel's part. */
async function tls() {
  const server = createServer(tlsOptions(randomBytes(32)));
  await once(server.listen(0, "127.0.0.1"), "listening");
  const near = connect({ ...server.address(), host: "127.0.0.1", rejectUnauthorized: false });
  const [far] = await once(server, "secureConnection");
  near.setNoDelay(true);
  let due;
  far.on("data", ({ length }) => (due.bytes -= length) === 0 && due.resolve());
  const send = (bytes) =>
    new Promise((resolve) => {
      due = { bytes: bytes.length, resolve };
      near.write(bytes);
    });
  try {
    const batch = randomBytes(BATCH * WRITE_BYTES);
    const small = randomBytes(200);
    return {
      tlsInBatch: (await cost(100, () => send(batch))) / BATCH,
      tlsMessage: await cost(1000, () => send(small)),
    };
  } finally {
    for (const socket of [near, far]) socket.on("error", () => {}).destroy();
    server.close();
  }
}

async function log(dir) {
  const file = openSync(join(dir, "log"), "a");
  const append = (bytes) => {
    crc32(bytes);
    const written = writeSync(file, bytes);
    fdatasyncSync(file);
    return written === bytes.length;
  };
  try {
    const [batch, small] = [randomBytes(BATCH * WRITE_BYTES), randomBytes(200)];
    const logSync = await cost(100, () => append(small));
    const logBatch = await cost(40, () => append(batch));
    return { logSync, logInBatch: Math.max(0, logBatch - logSync) / BATCH };
  } finally {
    closeSync(file);
  }
}

/** A checksum for each row, and one new file, write and sync for each segment. */
async function segments(dir) {
  const count = Math.floor(SEGMENT_BYTES / WRITE_BYTES);
  const bytes = randomBytes(count * WRITE_BYTES);
  const rows = Array.from({ length: count }, (_, i) =>
    bytes.subarray(i * WRITE_BYTES, (i + 1) * WRITE_BYTES),
  );
  let number = 0;
  const us = await cost(10, () => {
    for (const row of rows) rowChecksum(row, 0, row.length);
    const file = openSync(join(dir, `segment-${number++}`), "wx");
    const written = writeSync(file, bytes);
    fdatasyncSync(file);
    closeSync(file);
    return written === bytes.length;
  });
  return { segmentRow: us / count };
}

/** The means over a whole fill, because compaction comes in bursts and grows with the index. */
async function index(dir, keys, signal) {
  const db = new ClassicLevel(join(dir, "index"), INDEX_OPTIONS);
  const workload = new Workload(PLACE_BYTES);
  const cache = new KeyCache(KEY_CACHE_BYTES, 1);
  const place = workload.value();
  await db.open();
  try {
    let [lookupUs, putUs] = [0, 0];
    for (let done = 0; done < keys; done += INDEX_BATCH) {
      signal.throwIfAborted();
      const fresh = Array.from({ length: Math.min(INDEX_BATCH, keys - done) }, () =>
        workload.key(),
      );
      lookupUs += await cpuUsOf(() =>
        fresh.forEach((key) => cache.swapAt(key, 0, key.length, place)),
      );
      putUs += await cpuUsOf(() => {
        const batch = db.batch();
        for (const key of fresh) batch.put(key, workload.value());
        return batch.write({ sync: true });
      });
    }
    return { indexLookup: lookupUs / keys, indexPut: putUs / keys };
  } finally {
    await db.close();
  }
}

export async function measureCosts({ protocol, replicas, threshold, keys, signal }) {
  const dir = mkdtempSync(join(tmpdir(), "destiny-floor-"));
  try {
    return {
      ...(await signatures(protocol, replicas, threshold)),
      ...(await hashing()),
      ...(await tls()),
      ...(await log(dir)),
      ...(await segments(dir)),
      ...(await index(dir, keys, signal)),
    };
  } finally {
    rmSync(dir, { recursive: true, force: true });
  }
}
