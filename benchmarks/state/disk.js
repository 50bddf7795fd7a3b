// Watches the replicas' disks while one set of keys is overwritten, and after all are deleted.
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { dataDir, KeySet, withStore } from "./store.js";

/** With the fill, five times the state is written, so a store that frees nothing misses. */
const OVERWRITES = 4;
const SAMPLE_MS = 200;
const STAT_BLOCK_BYTES = 512;

/** The replica is running, so a file or folder may be gone by the time that it is read. */
function filesIn(path) {
  try {
    const stat = statSync(path);
    if (!stat.isDirectory()) return [stat];
    return [stat, ...readdirSync(path).flatMap((name) => filesIn(join(path, name)))];
  } catch (error) {
    if (error.code === "ENOENT") return [];
    throw error;
  }
}

/** Each file counts once, by its length or by the space set aside for it, whichever is more. */
export function diskBytes(directory) {
  const files = new Map(filesIn(directory).map((stat) => [stat.ino, stat]));
  if (files.size === 0) throw new Error(`There is no ${directory}.`);
  let bytes = 0;
  for (const { size, blocks } of files.values()) bytes += Math.max(size, blocks * STAT_BLOCK_BYTES);
  return bytes;
}

/** Every figure is that of the replica that uses most. */
export function measureDisk(cluster, { idleSeconds, ...size }) {
  const used = () =>
    Math.max(...cluster.statusAddresses.map((_, id) => diskBytes(dataDir(cluster, id))));

  async function peakDuring(work) {
    const ended = work.then(() => true);
    let peak = 0;
    for (let over = false; !over; peak = Math.max(peak, used())) {
      over = await Promise.race([ended, sleep(SAMPLE_MS, false)]);
    }
    return peak;
  }

  return withStore(cluster, async (kv) => {
    const keys = new KeySet(kv, size);
    await keys.fill();
    const peakBytesByPass = [];
    for (let i = 0; i < OVERWRITES; i++) peakBytesByPass.push(await peakDuring(keys.overwrite()));
    await keys.deleteAll();
    await sleep(1000 * idleSeconds, undefined, { signal: cluster.signal });
    return { liveBytes: keys.bytes, peakBytesByPass, emptiedBytes: used() };
  });
}
