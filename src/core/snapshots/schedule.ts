/**
 * When to take a snapshot: each time the log's weight passes a multiple of the interval. That is the
 * smallest `snapshotLogBytes` × 2^j which is at least the size of the last snapshot, so snapshots
 * cost no more than the log does. Replicas that disagree on j still meet at the larger.
 */
import type { Occasion } from "../rules/manifest.js";

export function isDue({ intervalBytes, forced }: Occasion, lastSnapshotBytes: number): boolean {
  return forced || (intervalBytes > 0 && intervalBytes >= lastSnapshotBytes);
}

/**
 * Which of several unfinished snapshots to keep: the latest, the latest forced one, and the one
 * with the longest interval. The last is what lets a fast and a slow replica meet.
 */
export function worthKeeping<T extends Occasion>(oldestFirst: readonly T[]): T[] {
  const longest = Math.max(...oldestFirst.map(({ intervalBytes }) => intervalBytes));
  const kept = [
    oldestFirst.at(-1),
    oldestFirst.findLast(({ forced }) => forced),
    oldestFirst.findLast(({ intervalBytes }) => intervalBytes === longest),
  ];
  return oldestFirst.filter((occasion) => kept.includes(occasion));
}
