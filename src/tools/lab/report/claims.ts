/** Each claim of the paper, beside what the simulated cases give for it. */
import { BASELINE_NAMES, isSinglePrimary, type LabProtocol } from "../case.js";
import { sizeCase, type Suite, TIMELINE_PROTOCOLS, timelineCase } from "../experiments.js";
import type { Lookup } from "../results.js";
import { NAMES, NOT_RUN, percent, type Table } from "./figures.js";

const PRIOR: readonly LabProtocol[] = ["pbft", "sbft", "hybster", ...BASELINE_NAMES];
const VARIANTS = [
  ["dqpbft", "pbft"],
  ["dqsbft", "sbft"],
  ["dqhybster", "hybster"],
] as const;

function times(ratio: number): string {
  return `${ratio.toFixed(1)}×`;
}

function change(ratio: number): string {
  const size = percent(Math.abs(ratio - 1));
  return size === "0%" ? "no change" : `${size} ${ratio > 1 ? "higher" : "lower"}`;
}

function shown(ratio: number, format: (ratio: number) => string): string {
  return Number.isFinite(ratio) ? format(ratio) : NOT_RUN;
}

export function claimsTable(suite: Suite, find: Lookup): Table {
  // A case that was not run gives NaN, and so does every ratio that needs it.
  const rate = (protocol: LabProtocol, n: number): number =>
    find(sizeCase(suite, protocol, n))?.commandsPerSecond ?? NaN;
  const delay = (protocol: LabProtocol, n: number): number =>
    find(sizeCase(suite, protocol, n))?.latencyMs.mean ?? NaN;
  const [middle, largest] = [suite.replicas, Math.max(...suite.sizes)];
  const rows: string[][] = [];

  for (const n of new Set([middle, largest])) {
    for (const single of [true, false]) {
      const [best] = PRIOR.filter((p) => isSinglePrimary(p) === single && rate(p, n) > 0).sort(
        (a, b) => rate(b, n) - rate(a, n),
      );
      const ours =
        best && rate("destiny", n) > 0
          ? `${times(rate("destiny", n) / rate(best, n))} ${NAMES[best]}, ` +
            `latency ${change(delay("destiny", n) / delay(best, n))}`
          : NOT_RUN;
      const rival = `the best prior ${single ? "single" : "multi"}-primary protocol`;
      rows.push([`Destiny against ${rival}, N = ${n}`, "about 3×, latency 50% lower", ours]);
    }
  }

  for (const [variant, original] of VARIANTS) {
    const [best] = suite.sizes
      .map((n) => ({ n, ratio: rate(variant, n) / rate(original, n) }))
      .filter(({ ratio }) => Number.isFinite(ratio))
      .sort((a, b) => b.ratio - a.ratio);
    const ours = best ? `up to ${times(best.ratio)}, at N = ${best.n}` : NOT_RUN;
    rows.push([`${NAMES[variant]} against ${NAMES[original]}`, "up to 10×", ours]);
  }

  const lead = (figure: typeof rate, n: number): string =>
    shown(figure("destiny", n) / figure("dqsbft", n), change);
  rows.push(
    ["Destiny's throughput against DQSBFT's, N = 97", "35% higher", lead(rate, 97)],
    ["Destiny's throughput against DQSBFT's, N = 301", "40% higher", lead(rate, 301)],
    ["Destiny's latency against DQSBFT's, N = 301", "70% lower", lead(delay, 301)],
  );

  for (const protocol of TIMELINE_PROTOCOLS) {
    const run = find(timelineCase(suite, protocol));
    rows.push([
      `${NAMES[protocol]}'s throughput once load doubles unevenly, N = ${middle}`,
      protocol === "dqpbft" ? "25% higher" : "no change",
      shown((run?.commandsPerSecond ?? NaN) / (run?.timeline?.beforeSurge ?? NaN), change),
    ]);
  }
  return { head: ["Claim", "The paper", "Simulated here"], rows };
}
