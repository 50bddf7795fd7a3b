/** The paper's claims about clusters in which f replicas have failed. */
import type { LabProtocol } from "../case.js";
import { type Experiments, withFailures } from "../experiments.js";
import { claim, listing, OTHERS, sizesOf, TURNS } from "./claim-parts.js";
import { type Claim, Evidence, type Finding } from "./evidence.js";
import { change, count, latency, NAMES, percent } from "./figures.js";
import { higher, lower, noHigher } from "./verdicts.js";

export function failureClaims(experiments: Experiments): Claim[] {
  const { sizes, replicas } = experiments.suite;
  const { middle } = sizesOf(experiments);
  const failedAt = (n: number): Evidence => new Evidence(experiments, n, withFailures);
  const failed = failedAt(replicas);
  const kept = (p: LabProtocol): number => failed.rate(p) / middle.rate(p);
  const linear: readonly LabProtocol[] = ["sbft", "dqsbft", "destiny"];
  const hurt = (...shares: number[]): number =>
    Math.max(...shares.slice(0, 3)) / Math.min(...shares.slice(3));
  const slowing = (protocols: readonly LabProtocol[]): Finding => {
    const peaks = protocols.map((p) => `${NAMES[p]} ${change(kept(p))}`).join(", ");
    const finding = listing(
      protocols,
      (p) => failed.lightMs(p) / middle.lightMs(p),
      change,
      Math.max,
      `A quorum needs every live replica, however far. Fewer messages show in the peak: ${peaks}`,
    );
    const [only] = protocols;
    if (!only || protocols.length > 1) return finding;
    return {
      ...finding,
      shown: `${change(finding.figure)}: ${count(middle.lightMs(only))} → ${latency(failed.lightMs(only))}`,
    };
  };
  return [
    claim(
      failed,
      "With f failed, SBFT, DQSBFT and Destiny keep less of their peak than DQPBFT, RCC and Mir-BFT",
      "less",
      listing([...linear, ...TURNS], kept, percent, hurt, failed.limits(...linear, "dqpbft")),
      lower,
    ),
    claim(
      failed,
      "With f failed, DQSBFT's peak against DQPBFT's",
      "no higher",
      failed.throughput("dqsbft", "dqpbft"),
      noHigher,
    ),
    ...sizes
      .slice(-2)
      .map(failedAt)
      .map((at) =>
        claim(
          at,
          "With f failed, Destiny's peak against the next best that was run",
          "higher",
          at.throughput("destiny", at.best(OTHERS)),
          higher,
        ),
      ),
    claim(
      failed,
      "Dispel's latency at light load once f have failed",
      "lower",
      slowing(["dispel"]),
      lower,
    ),
    claim(
      failed,
      "The same for other multi-primary protocols",
      "lower",
      slowing([...TURNS, "prime"]),
      lower,
    ),
  ];
}
