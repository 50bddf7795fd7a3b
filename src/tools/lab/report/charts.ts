/** The plots of each experiment. */
import { KIB } from "../../../formats/limits.js";
import {
  ANALYTICAL_PAYLOAD_BYTES,
  ANALYTICAL_PROTOCOLS,
  analyticalThroughput,
} from "../analytical.js";
import { isSinglePrimary, type LabProtocol } from "../case.js";
import { type Change, type Experiments, TIMELINE, TIMELINE_VARIANTS } from "../experiments.js";
import type { Found } from "../search.js";
import { LATENCY, SHOWN, type Spread, spreadOf, THROUGHPUT } from "./figures.js";
import type { Plot, Series } from "./plot.js";
import type { Sweep } from "./sweeps.js";

const KINDS = [false, true].map((single) => ({
  kind: single ? "Single-primary" : "Multi-primary",
  protocols: SHOWN.filter((protocol) => isSinglePrimary(protocol) === single),
}));
const peakOf = ({ peak }: Found): Spread => spreadOf(peak, THROUGHPUT);

function seriesOf(
  { x, at }: Sweep,
  protocols: readonly LabProtocol[],
  figure: (found: Found) => Spread,
): Series[] {
  return protocols.map((protocol) => ({
    protocol,
    points: x.ticks.map((value) => {
      const found = at(protocol, value);
      const { mean, low, high } = found ? figure(found) : ({} as Partial<Spread>);
      return [value, mean, low ?? 0, high ?? 0];
    }),
  }));
}

export function sweepPlots(sweep: Sweep): Plot[] {
  return KINDS.flatMap(({ kind, protocols }) => [
    {
      title: `${kind} peak throughput (simulated)`,
      x: sweep.x,
      y: { label: "Commands per second" },
      series: seriesOf(sweep, protocols, peakOf),
    },
    {
      title: `${kind} latency at light load (simulated)`,
      x: sweep.x,
      y: { label: "Mean, in ms (log scale)", log: true },
      series: seriesOf(sweep, protocols, ({ light }) => spreadOf(light, LATENCY)),
    },
  ]);
}

/** Every protocol in one plot. */
export function overviewPlot(sweep: Sweep): Plot {
  return {
    title: "Simulated peak throughput over ten regions, 512-byte puts in batches of 200",
    x: { ...sweep.x, label: "Replicas (a line ends where larger cases were not run)" },
    y: { label: "Commands per second" },
    series: seriesOf(sweep, SHOWN, peakOf),
    size: [820, 440],
  };
}

/** Latency against load, through the points of each search. */
export function curvePlots(
  experiments: Experiments,
  replicas: number,
  change: Change = {},
): Plot[] {
  const workload = change.singlePuts ? "one put a client" : "clients that batch";
  return KINDS.map(({ kind, protocols }) => ({
    title: `${kind}, N = ${replicas}, ${workload} (simulated)`,
    x: { label: "Commands per second" },
    y: { label: "Mean latency, in ms (log scale)", log: true },
    series: protocols.flatMap((protocol) => {
      const found = experiments.peak(protocol, replicas, change);
      if (!found) return [];
      const points = found.curve.map((point, i) => {
        const seeds = point === found.best ? found.peak : i === 0 ? found.light : [];
        const { low, high } = spreadOf([point.measurement, ...seeds], LATENCY);
        return [THROUGHPUT(point.measurement), LATENCY(point.measurement), low, high] as const;
      });
      return { protocol, points };
    }),
  }));
}

export function timelinePlots(experiments: Experiments): Plot[] {
  return [true, false].map((unfilled) => ({
    title: `N = ${experiments.suite.replicas}, idle slots ${unfilled ? "not " : ""}filled (simulated)`,
    x: {
      label: "Simulated seconds",
      ticks: Array.from({ length: TIMELINE.endMs / 2000 + 1 }, (_, i) => 2 * i),
    },
    y: { label: "Commands answered in each second" },
    series: TIMELINE_VARIANTS.filter(
      (v) => v.protocol === "dqpbft" || !!v.unfilled === unfilled,
    ).map((variant) => ({
      ...variant,
      points: (experiments.timeline(variant)?.timeline?.bySecond ?? []).map((commands, i) => [
        i + 0.5,
        commands,
      ]),
    })),
    events: [
      [TIMELINE.surgeAtMs / 1000, "surge"],
      [TIMELINE.killAtMs / 1000, "crash"],
    ],
  }));
}

export function analyticalPlots(): Plot[] {
  // Sizes of the form 6k + 1 are both 2f + 1 and 3f + 1.
  const sizes = Array.from({ length: 50 }, (_, k) => 6 * k + 7);
  return ANALYTICAL_PAYLOAD_BYTES.map((bytes) => ({
    title: `Upper bound for ${bytes / KIB} KiB payloads (formula)`,
    x: { label: "Replicas", ticks: [7, 49, 97, 193, 301] },
    y: { label: "Payloads per second (log scale)", log: true },
    series: ANALYTICAL_PROTOCOLS.map((protocol) => ({
      protocol,
      points: sizes.map((n) => [n, analyticalThroughput(protocol, n, bytes)]),
    })),
    plain: true,
  }));
}
