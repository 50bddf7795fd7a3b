// The targets, and how each is worked out from the medians.
import { capAllows } from "../capped/measure.js";
import { MB } from "../state/store.js";
import { median } from "../support/script.js";
import { CAP } from "./subjects.js";

/** What a replica may keep on disk beyond a multiple of its live keys and values. */
const DISK_ALLOWANCE_MB = 200;

const of = (subject, read) => ({ subject, read });
const rate = (subject) => of(subject, (run) => run.writesPerSecond);
const p50 = (subject) => of(subject, (run) => run.latencyMs.p50);
const p99 = (subject) => of(subject, (run) => run.latencyMs.p99);
const memoryMb = (subject) =>
  of(subject, (run) => Math.max(...run.replicas.map(({ memoryBytes }) => memoryBytes)) / MB);
const busiest = of("idle", (run) => Math.max(...run.corePercent));

const liveMb = of("disk", (run) => run.liveBytes / MB);
const excessMb = of("disk", (run) => Math.max(...run.peakBytesByPass) / MB - DISK_ALLOWANCE_MB);
const emptiedMb = of("disk", (run) => run.emptiedBytes / MB);
const rejoinTime = (subject) => of(subject, (run) => run.rejoinSeconds);
const rejoinMemoryMb = of("destiny-rejoin", (run) => run.memoryBytes / MB);

/** A row with `against` bounds a ratio. One without bounds the figure itself. */
// prettier-ignore
export const TARGETS = [
  { case: "bulk", what: "writes/s against etcd's puts", ours: rate("destiny-4096"), against: rate("etcd-4096"), least: 2 },
  { case: "bulk", what: "p99, ms", ours: p99("destiny-4096"), under: 500 },
  { case: "bulk", what: "writes/s against etcd's transactions", ours: rate("destiny-4096"), against: rate("etcd-txn"), least: 1 },
  { case: "dqpbft", what: "writes/s against etcd's puts", ours: rate("dqpbft-4096"), against: rate("etcd-4096"), least: 1.4 },
  { case: "pipelined", what: "writes/s against etcd, listed", ours: rate("destiny-64"), against: rate("etcd-64"), least: 1 },
  { case: "clients-16", what: "writes/s against etcd, listed", ours: rate("destiny-16"), against: rate("etcd-16"), least: 0.3 },
  { case: "clients-256", what: "writes/s against etcd, listed", ours: rate("destiny-256"), against: rate("etcd-256"), least: 0.45 },
  { case: "single", what: "p50 against etcd, listed, ms", ours: p50("destiny-1-listed"), against: p50("etcd-1"), most: 3 },
  { case: "single", what: "p50 against etcd, threshold, ms", ours: p50("destiny-1-threshold"), against: p50("etcd-1"), most: 6 },
  { case: "keys", what: "writes/s against a tenth of the keys", ours: rate("many-keys"), against: rate("few-keys"), least: 0.8 },
  { case: "keys", what: "peak memory of a replica, MB", ours: memoryMb("many-keys"), under: 600 },
  { case: "disk", what: `peak less ${DISK_ALLOWANCE_MB} against the live state, MB`, ours: excessMb, against: liveMb, most: 3 },
  { case: "disk", what: "after every key is deleted, MB", ours: emptiedMb, most: DISK_ALLOWANCE_MB },
  { case: "rejoin", what: "seconds against the release", ours: rejoinTime("destiny-rejoin"), against: rejoinTime("release-rejoin"), most: 0.5 },
  { case: "rejoin", what: "peak memory of that replica, MB", ours: rejoinMemoryMb, under: 500 },
  { case: "capped", what: "writes/s against linear-hybster", ours: rate("destiny-capped"), against: rate("linear-hybster-capped"), least: 6 },
  { case: "capped", what: "writes/s against what the cap allows", ours: rate("destiny-capped"), against: capAllows(CAP), least: 0.7 },
  { case: "idle", what: "busiest replica, % of a core", ours: busiest, most: 2 },
];

/** `runs` has each subject's results. A figure with too few is null, and meets no target. */
export function judge(target, runs, repeats) {
  const valueOf = (side) => {
    if (typeof side !== "object") return side;
    const figures = (runs[side.subject] ?? []).map(side.read).filter(Number.isFinite);
    return figures.length === repeats ? median(figures) : null;
  };
  const [ours, against] = [valueOf(target.ours), valueOf(target.against)];
  const { least = -Infinity, most = Infinity, under = Infinity } = target;
  const value = ours === null || against === null ? null : ours / (against ?? 1);
  const met = value !== null && value >= least && value <= most && value < under;
  return { ...target, ours, against, value, met };
}
