// The parts of `npm run bench:compare` that decide its verdict.
import assert from "node:assert/strict";
import { linkSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { judge, TARGETS } from "../../benchmarks/compare/targets.js";
import { diskBytes } from "../../benchmarks/state/disk.js";

const [throughput, p99] = TARGETS;
const rates = (...figures) => figures.map((writesPerSecond) => ({ writesPerSecond }));

test("a ratio is that of the medians, and a side that lacks a run meets nothing", () => {
  const met = (...ours) =>
    judge(throughput, { "destiny-4096": rates(...ours), "etcd-4096": rates(9, 10, 90) }, 3).met;
  assert.equal(met(1, 20, 21), true);
  assert.equal(met(1, 19, 900), false);
  assert.equal(met(900, 900), false);
  assert.equal(met(900, 900, null), false);
});

test("a figure at its bound is not under it", () => {
  const met = (ms) => judge(p99, { "destiny-4096": [{ latencyMs: { p99: ms } }] }, 1).met;
  assert.deepEqual([met(499), met(500)], [true, false]);
});

test("disk use counts nested files, a linked one once, and refuses a missing folder", (t) => {
  const dir = mkdtempSync(join(tmpdir(), "destiny-test-"));
  t.after(() => rmSync(dir, { recursive: true }));
  mkdirSync(join(dir, "inner"));
  writeFileSync(join(dir, "inner", "one"), Buffer.alloc(1e6));
  linkSync(join(dir, "inner", "one"), join(dir, "inner", "same"));
  writeFileSync(join(dir, "other"), Buffer.alloc(2e6));
  assert.equal(Math.round(diskBytes(dir) / 1e6), 3);
  assert.throws(() => diskBytes(join(dir, "absent")), /There is no/);
});
