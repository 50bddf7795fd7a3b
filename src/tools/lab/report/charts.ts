/** The plots and tables of each experiment. */
import { KIB } from "../../../formats/limits.js";
import {
  ANALYTICAL_PAYLOAD_BYTES,
  ANALYTICAL_PROTOCOLS,
  analyticalThroughput,
} from "../analytical.js";
import { isSinglePrimary, type LabProtocol, type Measurement } from "../case.js";
import * as experiments from "../experiments.js";
import type { Lookup } from "../results.js";
import { count, NAMES, NOT_RUN, SHOWN, type Table } from "./figures.js";
import type { Plot, Series } from "./plot.js";

const { TIMELINE, TIMELINE_PROTOCOLS } = experiments;
type Suite = experiments.Suite;

/** An experiment that varies one number for every protocol. */
export interface Sweep {
  readonly x: Plot["x"];
  heading(value: number): string;
  at(protocol: LabProtocol, value: number): Measurement | undefined;
}

export function sweepsOf(suite: Suite, find: Lookup): Record<"size" | "failure" | "batch", Sweep> {
  const bySize = {
    x: { label: "Replicas", ticks: suite.sizes },
    heading: (n: number) => `N = ${n}`,
  };
  return {
    size: { ...bySize, at: (...args) => find(experiments.sizeCase(suite, ...args)) },
    failure: { ...bySize, at: (...args) => find(experiments.failureCase(suite, ...args)) },
    batch: {
      x: { label: "Commands in a batch (log scale)", ticks: suite.batches, log: true },
      heading: (batch) => `Batch ${batch}`,
      at: (...args) => find(experiments.batchCase(suite, ...args)),
    },
  };
}

function seriesOf(
  { x, at }: Sweep,
  protocols: readonly LabProtocol[],
  figure: (measurement: Measurement) => number,
): Series[] {
  return protocols.map((protocol) => ({
    protocol,
    points: x.ticks.map((value) => {
      const measurement = at(protocol, value);
      return [value, measurement && figure(measurement)];
    }),
  }));
}

export function sweepPlots(sweep: Sweep): Plot[] {
  return [false, true].flatMap((single) => {
    const protocols = SHOWN.filter((protocol) => isSinglePrimary(protocol) === single);
    const kind = single ? "Single-primary" : "Multi-primary";
    return [
      {
        title: `${kind} throughput (simulated)`,
        x: sweep.x,
        y: { label: "Commands per second" },
        series: seriesOf(sweep, protocols, (m) => m.commandsPerSecond),
      },
      {
        title: `${kind} latency (simulated)`,
        x: sweep.x,
        y: { label: "Mean, in ms (log scale)", log: true },
        series: seriesOf(sweep, protocols, (m) => m.latencyMs.mean),
      },
    ];
  });
}

/** All thirteen protocols in one plot. */
export function overviewPlot(sweep: Sweep): Plot {
  return {
    title: "Simulated throughput over ten regions, 512-byte puts in batches of 200",
    x: { ...sweep.x, label: "Replicas (a line ends where larger cases were not run)" },
    y: { label: "Commands per second" },
    series: seriesOf(sweep, SHOWN, (m) => m.commandsPerSecond),
    size: [780, 440],
  };
}

export function sweepTable({ x, heading, at }: Sweep): Table {
  const cell = (m: Measurement | undefined): string =>
    m ? `${count(m.commandsPerSecond)} (${count(m.latencyMs.mean)})` : NOT_RUN;
  return {
    head: ["Simulated commands/s (mean ms)", ...x.ticks.map(heading)],
    rows: SHOWN.map((p) => [NAMES[p], ...x.ticks.map((value) => cell(at(p, value)))]),
  };
}

export function timelinePlot(suite: Suite, find: Lookup): Plot {
  const seconds = Array.from({ length: TIMELINE.endMs / 1000 + 1 }, (_, second) => second);
  return {
    title: `Uneven load, then a crash, at N = ${suite.replicas} (simulated)`,
    x: { label: "Simulated seconds", ticks: seconds },
    y: { label: "Commands answered in each second" },
    series: TIMELINE_PROTOCOLS.map((protocol) => {
      const bySecond = find(experiments.timelineCase(suite, protocol))?.timeline?.bySecond ?? [];
      return { protocol, points: bySecond.map((commands, second) => [second + 0.5, commands]) };
    }),
    events: [
      [TIMELINE.surgeAtMs / 1000, "load doubles"],
      [TIMELINE.killAtMs / 1000, "a replica dies"],
    ],
    size: [780, 360],
  };
}

export function timelineTable(suite: Suite, find: Lookup): Table {
  return {
    head: ["Simulated commands/s", "Even load", "Doubled", "After the crash", "Longest pause, ms"],
    rows: TIMELINE_PROTOCOLS.map((protocol) => {
      const { commandsPerSecond, timeline } = find(experiments.timelineCase(suite, protocol)) ?? {};
      const { beforeSurge, afterRecovery, outageMs } = timeline ?? {};
      const figures = [beforeSurge, commandsPerSecond, afterRecovery, outageMs];
      return [NAMES[protocol], ...figures.map((n) => (n === undefined ? NOT_RUN : count(n)))];
    }),
  };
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
