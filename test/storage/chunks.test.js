import assert from "node:assert/strict";
import { test } from "node:test";
import { ChunkCutter, ChunkReader } from "../../dist/core/rules/chunks.js";
import { CONSTANTS, VERSION_1 } from "../../dist/core/rules/constants.js";
import { longestInterval, readManifest } from "../../dist/core/rules/manifest.js";
import { dueSnapshot, worthKeeping } from "../../dist/core/snapshots/schedule.js";
import { sha256 } from "../../dist/crypto/sha256.js";
import { toHex, toKey } from "../../dist/formats/bytes.js";
import { encode } from "../../dist/formats/codec.js";
import { SnapshotManifest } from "../../dist/formats/generated/snapshot.js";
import { Random } from "../../dist/tools/sim/random.js";

function cut(rows) {
  const chunks = [];
  const cutter = new ChunkCutter(VERSION_1, (chunk) => chunks.push(chunk));
  for (const row of rows) cutter.add(row);
  cutter.cut();
  return chunks;
}

function rowsOf(random, count, valueBytes) {
  const keys = new Set(Array.from({ length: count }, () => toKey(random.bytes(random.int(1, 30)))));
  return [...keys].sort().map((key) => [key, Buffer.alloc(valueBytes(), random.below(256))]);
}

const names = (chunks) => chunks.map((chunk) => toHex(sha256(chunk)));

test("rows of any size come back from chunks of at most 1 MiB", () => {
  for (let seed = 0; seed < 12; seed++) {
    const random = new Random(seed);
    const size = () => (random.chance(0.005) ? 3_000_000 : random.pick([0, 1, 500, 4090]));
    const rows = rowsOf(random, 400, size);
    const chunks = cut(rows);
    assert.ok(chunks.every(({ length }) => length > 0 && length <= 2 ** 20));
    const reader = new ChunkReader();
    assert.deepEqual(
      chunks.flatMap((chunk) => reader.read(chunk)),
      rows,
    );
    assert.ok(reader.complete);
  }
});

test("the cuts are pinned, because replicas of any version must reach one root", () => {
  const rows = Array.from({ length: 20_000 }, (_, i) => [`k${1e5 + i}`, Buffer.alloc(i % 700, i)]);
  const chunks = names(cut(rows));
  assert.deepEqual(
    [chunks.length, toHex(sha256(Buffer.from(chunks.join())))],
    [26, "1ecce71deda77fe92594094bc7968071f3b502e3fcbb5e8f28d3cc9fd5992877"],
  );
});

test("a few changed rows leave most chunks as they were", () => {
  const rows = rowsOf(new Random(1), 60_000, () => 512);
  const before = new Set(names(cut(rows)));
  rows.splice(30_000, 1);
  rows[0][1] = Buffer.alloc(40);
  const after = cut(rows);
  const bytes = (chunks) => chunks.reduce((sum, { length }) => sum + length, 0);
  const fresh = after.filter((chunk) => !before.has(toHex(sha256(chunk))));
  assert.ok(fresh.length > 0 && bytes(fresh) < bytes(after) / 8);
});

test("mangled chunks and manifests are refused or read, in bounds", () => {
  const random = new Random(1);
  const mangle = (bytes) => {
    const copy = Buffer.from(bytes.subarray(0, random.chance(0.2) ? random.below(200) : Infinity));
    for (let i = random.int(1, 4); i > 0; i--) copy[random.below(copy.length)] = random.below(256);
    return copy;
  };
  const [chunk] = cut(rowsOf(random, 12, () => random.below(20)));
  const hashes = [random.bytes(32)];
  const good = { version: 1, height: 9, application: "kv", bytes: 1, chunks: hashes, streams: [] };
  const manifest = encode(SnapshotManifest, { ...good, positions: [4], hashes });
  const refused = { chunks: 0, manifests: 0 };
  for (let round = 0; round < 5000; round++) {
    const input = mangle(chunk);
    const reader = new ChunkReader();
    const rows = reader.read(input);
    if (rows && reader.complete) assert.deepEqual(Buffer.concat(cut(rows)), input);
    else refused.chunks++;
    let read;
    try {
      read = readManifest(mangle(manifest), 9);
    } catch (error) {
      assert.match(error.message, /malformed|Upgrade destiny/);
      refused.manifests++;
    }
    if (read) assert.ok(read.height === 9 && read.chunks.every(({ length }) => length === 32));
  }
  for (const count of Object.values(refused)) assert.ok(count > 500 && count < 5000);
});

test("a replica with a longer interval snapshots only where those with shorter ones do", () => {
  const random = new Random(1);
  const env = { snapshots: {}, blockRules: { constants: CONSTANTS[1] } };
  const taken = { 0: [], 900: [], 5000: [] };
  for (let height = 1, before = 0; before < 1e6; height++) {
    const after = before + random.below(300);
    const occasion = { intervalBytes: longestInterval(1000, before, after), forced: false };
    for (const size in taken)
      if (dueSnapshot(env, occasion, Number(size))) taken[size].push(height);
    before = after;
  }
  assert.deepEqual(taken[0], taken[900]);
  assert.deepEqual([taken[900].length, taken[5000].length], [1000, 125]);
  assert.ok(taken[5000].every((height) => taken[900].includes(height)));
});

test("of many unfinished snapshots, three are kept", () => {
  const all = [1, 8, 0, 2, 1].map((n, height) => ({ height, intervalBytes: n, forced: n === 0 }));
  assert.deepEqual(worthKeeping(all), [all[1], all[2], all[4]]);
});
