import { readdir, stat, statfs } from "node:fs/promises";
import { join } from "node:path";

const FRESH_MS = 5000;

export interface DiskUse {
  readonly parts: [name: string, bytes: number][];
  readonly freeBytes: number;
  readonly sizeBytes: number;
}

/** Files come and go while they are counted; one that has gone counts as nothing. */
async function bytesUnder(dir: string): Promise<number> {
  const names = await readdir(dir, { recursive: true }).catch(() => []);
  let total = 0;
  for (const name of names)
    total += (await stat(join(dir, name)).catch(() => undefined))?.size ?? 0;
  return total;
}

async function measure(dataDir: string): Promise<DiskUse> {
  const parts: DiskUse["parts"] = [];
  for (const name of ["log", "state", "snapshots"]) {
    parts.push([name, await bytesUnder(join(dataDir, name))]);
  }
  const { bavail, blocks, bsize } = await statfs(dataDir);
  return { parts, freeBytes: bavail * bsize, sizeBytes: blocks * bsize };
}

/** Walks the directory at most once in five seconds, however often it is asked. */
export function diskMeter(dataDir: string): () => Promise<DiskUse> {
  let last: { atMs: number; use: Promise<DiskUse> } | undefined;
  return () => {
    const atMs = performance.now();
    if (!last || atMs - last.atMs > FRESH_MS) last = { atMs, use: measure(dataDir) };
    return last.use;
  };
}
