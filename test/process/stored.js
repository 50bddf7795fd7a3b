// Known rows in a cluster of real processes, and the files that hold them.
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { KvClient } from "../../dist/index.js";
import { startCluster } from "../support/cluster.js";
import { PATIENT } from "../support/load.js";

const KEYS_PER_CALL = 100;

export const keyOf = (i) => `row/${String(i).padStart(6, "0")}`;
export const valueOf = (i) => `<value ${i}>`.padEnd(300, ".");

/** Runs `operation(i)` for each i from `from` to before `to`. */
export async function forRows(kv, from, to, operation) {
  for (let first = from; first < to; first += KEYS_PER_CALL) {
    const length = Math.min(KEYS_PER_CALL, to - first);
    await kv.txn({ success: Array.from({ length }, (_, i) => operation(first + i)) });
  }
}

export const putRows = (kv, from, to) =>
  forRows(kv, from, to, (i) => ({ op: "put", key: keyOf(i), value: valueOf(i) }));

export async function checkRows(kv, count) {
  const { entries } = await kv.list("row/", { limit: 1000 });
  assert.deepEqual(
    entries.map(({ value }) => Buffer.from(value).toString()),
    Array.from({ length: count }, (_, i) => valueOf(i)),
  );
}

/** Its segments have 16 KiB each. */
export async function clusterWithRows(t, count, options) {
  const cluster = await startCluster(t, { rules: { snapshotLogBytes: 2 ** 20 }, ...options });
  const kv = new KvClient(await cluster.connect(PATIENT));
  await putRows(kv, 0, count);
  await cluster.converged();
  return { cluster, kv };
}

/** Largest first. */
export function filesOf({ dir }, part, pattern = /./) {
  const folder = join(dir, "data", part);
  return fs
    .readdirSync(folder, { recursive: true })
    .filter((name) => pattern.test(name))
    .map((name) => [join(folder, name), fs.statSync(join(folder, name), { throwIfNoEntry: false })])
    .filter(([, stats]) => stats?.isFile())
    .map(([path, { size }]) => ({ path, size }))
    .sort((a, b) => b.size - a.size);
}

/** In place, as a disk would, so that a process which has the file open or mapped sees it. */
export function flipBit(path, offset) {
  const fd = fs.openSync(path, "r+");
  const byte = Buffer.alloc(1);
  assert.equal(fs.readSync(fd, byte, 0, 1, offset), 1);
  fs.writeSync(fd, Uint8Array.of(byte[0] ^ 1), 0, 1, offset);
  fs.closeSync(fd);
}
