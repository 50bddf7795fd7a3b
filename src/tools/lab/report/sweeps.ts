import type { LabProtocol } from "../case.js";
import { type Experiments, withFailures } from "../experiments.js";
import type { Found } from "../search.js";

/** An experiment that varies one number for every protocol. */
export interface Sweep {
  readonly x: { label: string; ticks: readonly number[]; log?: boolean };
  heading(value: number): string;
  at(protocol: LabProtocol, value: number): Found | undefined;
}

export function sweepsOf(
  experiments: Experiments,
): Record<"size" | "single" | "failure" | "batch", Sweep> {
  const { sizes, batches, replicas } = experiments.suite;
  const bySize = (ticks: readonly number[], at: Sweep["at"]): Sweep => ({
    x: { label: "Replicas", ticks },
    heading: (n) => `N = ${n}`,
    at,
  });
  return {
    size: bySize(sizes, (p, n) => experiments.peak(p, n)),
    single: bySize(experiments.thoroughSizes, (p, n) =>
      experiments.peak(p, n, { singlePuts: "grouped" }),
    ),
    failure: bySize(sizes, (p, n) => experiments.peak(p, n, withFailures(p, n))),
    batch: {
      x: { label: "Commands in a batch (log scale)", ticks: batches, log: true },
      heading: (batch) => `Batch ${batch}`,
      at: (p, batch) => experiments.peak(p, replicas, { batch }),
    },
  };
}
