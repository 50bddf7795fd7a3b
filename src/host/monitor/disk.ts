import { readdir, stat, statfs } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

const FRESH_MS = 5000;
/** A large state has thousands of files, and a scrape must not time out on them. */
const WAIT_MS_MAX = 1000;
/** Each group costs a turn of the event loop, which is long on a busy replica. */
const FILES_AT_ONCE = 64;

type Parts = [name: string, bytes: number][];

export interface DiskUse {
  /** Empty until the first walk has ended. */
  readonly parts: Parts;
  readonly freeBytes: number;
  readonly sizeBytes: number;
}

/** Files come and go while they are counted; one that has gone counts as nothing. */
async function bytesUnder(dir: string): Promise<number> {
  const names = await readdir(dir, { recursive: true }).catch(() => []);
  let total = 0;
  for (let i = 0; i < names.length; i += FILES_AT_ONCE) {
    const group = names.slice(i, i + FILES_AT_ONCE);
    for (const file of await Promise.allSettled(group.map((name) => stat(join(dir, name))))) {
      if (file.status === "fulfilled") total += file.value.size;
    }
  }
  return total;
}

/** One walk runs at a time, five seconds after the last. A slow one is answered for by the last. */
export function diskMeter(dataDir: string): () => Promise<DiskUse> {
  let parts: Parts = [];
  let walking = Promise.resolve();
  let nextWalkMs = 0;

  async function walk(): Promise<void> {
    nextWalkMs = Infinity;
    const found: Parts = [];
    for (const name of ["log", "state", "snapshots"]) {
      found.push([name, await bytesUnder(join(dataDir, name))]);
    }
    parts = found;
    nextWalkMs = performance.now() + FRESH_MS;
  }

  return async () => {
    if (performance.now() >= nextWalkMs) {
      walking = Promise.race([walk(), sleep(WAIT_MS_MAX, undefined, { ref: false })]);
    }
    const [{ bavail, blocks, bsize }] = await Promise.all([statfs(dataDir), walking]);
    return { parts, freeBytes: bavail * bsize, sizeBytes: blocks * bsize };
  };
}
