// The targets, and how each is worked out from the medians.
import { capAllows } from "../capped/measure.js";
import { median } from "../support/script.js";
import { CAP } from "./subjects.js";

const of = (subject, read) => ({ subject, read });
const rate = (subject) => of(subject, (run) => run.writesPerSecond);
const p50 = (subject) => of(subject, (run) => run.latencyMs.p50);
const p99 = (subject) => of(subject, (run) => run.latencyMs.p99);
const memoryMb = (subject) =>
  of(subject, (run) => Math.max(...run.replicas.map(({ memoryBytes }) => memoryBytes)) / 1e6);
const busiest = of("idle", (run) => Math.max(...run.corePercent));

/** A row with `against` bounds a ratio. One without bounds the figure itself. */
// prettier-ignore
export const TARGETS = [
  { case: "bulk", what: "writes/s against etcd's puts", ours: rate("destiny-4096"), against: rate("etcd-4096"), least: 2 },
  { case: "bulk", what: "writes/s against etcd's transactions", ours: rate("destiny-4096"), against: rate("etcd-txn"), least: 1 },
  { case: "bulk", what: "p99, ms", ours: p99("destiny-4096"), most: 1000 },
  { case: "clients", what: "writes/s against etcd", ours: rate("destiny-256"), against: rate("etcd-256"), least: 0.6 },
  { case: "single", what: "p50 against etcd, ms", ours: p50("destiny-1"), against: p50("etcd-1"), most: 5 },
  { case: "dqpbft", what: "writes/s against etcd's puts", ours: rate("dqpbft-4096"), against: rate("etcd-4096"), least: 1.3 },
  { case: "capped", what: "writes/s against linear-hybster", ours: rate("destiny-capped"), against: rate("linear-hybster-capped"), least: 4 },
  { case: "capped", what: "writes/s against what the cap allows", ours: rate("destiny-capped"), against: capAllows(CAP), least: 0.7 },
  { case: "keys", what: "writes/s against a tenth of the keys", ours: rate("many-keys"), against: rate("few-keys"), least: 0.7 },
  { case: "keys", what: "peak memory of a replica, MB", ours: memoryMb("many-keys"), most: 600 },
  { case: "idle", what: "busiest replica, % of a core", ours: busiest, most: 2 },
];

/** `runs` has each subject's results. A figure that is missing is null, and meets no target. */
export function judge(target, runs) {
  const valueOf = (side) => {
    if (typeof side !== "object") return side;
    return runs[side.subject]?.length ? median(runs[side.subject].map(side.read)) : null;
  };
  const [ours, against] = [valueOf(target.ours), valueOf(target.against)];
  const { least = -Infinity, most = Infinity } = target;
  const value = ours === null || against === null ? null : ours / (against ?? 1);
  return {
    ...target,
    ours,
    against,
    value,
    met: value !== null && value >= least && value <= most,
  };
}
