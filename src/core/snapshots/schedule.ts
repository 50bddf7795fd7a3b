import type { Env } from "../env.js";
import { longestInterval, type Occasion } from "../rules/manifest.js";

/**
 * The snapshot that a block calls for, if any: each time the log's weight passes a multiple of the
 * interval.
 *
 * In version 1 that is the smallest `snapshotLogBytes` × 2^j which is at least the size of the last
 * snapshot, so snapshots cost no more than the log does. Replicas that disagree on j still meet at the
 * larger. In version 2 size does not matter. Cleaning counts there too, since a segment's file stays
 * for as long as the last snapshot lists it.
 */
export function dueSnapshot(
  { snapshots: { log }, blockRules, rules }: Env<"snapshots">,
  occasion: Occasion,
  lastSnapshotBytes: number,
): Occasion | undefined {
  const { stateLog } = blockRules.constants;
  if (!log || !stateLog) {
    return occasion.forced || occasion.intervalBytes >= Math.max(1, lastSnapshotBytes)
      ? occasion
      : undefined;
  }
  const cleaned = longestInterval(
    rules.snapshotLogBytes / stateLog.slackShare,
    ...log.cleanedBytes,
  );
  const intervalBytes = Math.max(occasion.intervalBytes, cleaned);
  return occasion.forced || intervalBytes > 0 ? { ...occasion, intervalBytes } : undefined;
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
