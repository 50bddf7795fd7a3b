import assert from "node:assert/strict";
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { diskMeter } from "../../dist/host/monitor/disk.js";
import { until } from "../support/net.js";
import "../support/faults.js";

test("a scrape does not wait for a slow walk of the data, nor start a second", async (t) => {
  const dir = fs.mkdtempSync(join(tmpdir(), "destiny-"));
  t.after(() => fs.rmSync(dir, { recursive: true }));
  fs.mkdirSync(join(dir, "state"));
  for (let i = 0; i < 150; i++) fs.writeFileSync(join(dir, "state", `${i}.ldb`), "abc");

  let release;
  const held = new Promise((resolve) => (release = resolve));
  const { stat } = fs.promises;
  const slow = t.mock.method(fs.promises, "stat", (path) => held.then(() => stat(path)));
  syncBuiltinESMExports();
  t.after(() => (slow.mock.restore(), syncBuiltinESMExports()));

  const measure = diskMeter(dir);
  const answers = [];
  for (let i = 0; i < 2; i++) measure().then((use) => answers.push(use));
  await until("both are answered", () => answers.length === 2);
  for (const { parts, sizeBytes } of answers) assert.deepEqual([parts, sizeBytes > 0], [[], true]);

  release();
  await until("the walk ends", async () => (await measure()).parts.length > 0);
  const parts = Object.fromEntries((await measure()).parts);
  assert.deepEqual(parts, { log: 0, state: 450, snapshots: 0 });
  assert.equal(slow.mock.callCount(), 150);
});
