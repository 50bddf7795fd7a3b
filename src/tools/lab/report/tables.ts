/** The tables of each experiment. */
import { type Experiments, LAG_VARIANTS, TIMELINE_VARIANTS } from "../experiments.js";
import { type Found, latencyAt } from "../search.js";
import {
  busiest,
  change,
  count,
  LATENCY,
  meanOf,
  nameOf,
  NAMES,
  NOT_RUN,
  OTHERS_LATENCY,
  percent,
  SHOWN,
  spreadOf,
  type Table,
  THROUGHPUT,
  withSpread,
} from "./figures.js";
import type { Sweep } from "./sweeps.js";

function sweepTable(
  { x, heading, at }: Sweep,
  title: string,
  cell: (found: Found) => string,
): Table {
  const cells = (found: Found | undefined): string => (found ? cell(found) : NOT_RUN);
  return {
    head: [title, ...x.ticks.map(heading)],
    rows: SHOWN.map((p) => [NAMES[p], ...x.ticks.map((value) => cells(at(p, value)))]),
  };
}

export function peakTable(sweep: Sweep): Table {
  return sweepTable(sweep, "Peak commands/s (ms at light load)", ({ peak, light }) => {
    return `${withSpread(spreadOf(peak, THROUGHPUT))} (${count(meanOf(light, LATENCY))})`;
  });
}

export function busyTable(sweep: Sweep): Table {
  return sweepTable(sweep, "Busiest at the peak", ({ best }) => busiest(best.measurement));
}

export function latencyTable(sweep: Sweep): Table {
  return sweepTable(sweep, "Mean ms at light load / at half of its peak", (found) => {
    const halfMs = latencyAt(found, THROUGHPUT(found.best.measurement) / 2);
    return `${withSpread(spreadOf(found.light, LATENCY))} / ${count(halfMs)}`;
  });
}

export function useTable(experiments: Experiments): Table {
  const { replicas } = experiments.suite;
  return {
    head: [
      `At the peak, N = ${replicas}`,
      "Primary's CPU",
      "Mbit/s out / in",
      "Others' CPU",
      "Mbit/s out / in",
      "Main thread, µs a put",
      "Busiest",
    ],
    rows: SHOWN.map((protocol) => {
      const m = experiments.peak(protocol, replicas)?.best.measurement;
      if (!m) return [NAMES[protocol], ...new Array<string>(6).fill(NOT_RUN)];
      const used = [m.use.primary, m.use.others].flatMap(({ cpu, sentMbps, receivedMbps }) => [
        percent(cpu),
        `${count(sentMbps)} / ${count(receivedMbps)}`,
      ]);
      return [NAMES[protocol], ...used, count(m.usPerPut.mainMean), busiest(m)];
    }),
  };
}

export function timelineTable(experiments: Experiments): Table {
  return {
    head: [
      "Commands/s",
      "Even load",
      "Busiest then",
      "Doubled",
      "After the crash",
      "Longest pause, ms",
      "View change after, ms",
      "Interrupted requests",
    ],
    rows: TIMELINE_VARIANTS.map((variant) => {
      const { commandsPerSecond, timeline: t } = experiments.timeline(variant) ?? {};
      const later = [
        commandsPerSecond,
        t?.afterRecovery,
        t?.outageMs,
        t?.viewChangeMs,
        t?.interrupted,
      ];
      const even = [count(t?.beforeSurge ?? NaN), percent(t?.busyBeforeSurge ?? NaN)];
      return [nameOf(variant), ...even, ...later.map((figure) => count(figure ?? NaN))];
    }),
  };
}

export function lagTable(experiments: Experiments): Table {
  const { lagSizes } = experiments;
  return {
    head: [
      "Without → with the lag",
      ...lagSizes.flatMap((n) => [`Commands/s, N = ${n}`, `Others' mean ms, N = ${n}`]),
    ],
    rows: LAG_VARIANTS.map((variant) => [
      nameOf(variant),
      ...lagSizes.flatMap((n) =>
        [THROUGHPUT, OTHERS_LATENCY].map((figure) => {
          const without = spreadOf(experiments.even(variant, n, false), figure);
          const lagging = spreadOf(experiments.even(variant, n, true), figure);
          return `${count(without.mean)} → ${withSpread(lagging)}`;
        }),
      ),
    ]),
  };
}

export function groupingTable(experiments: Experiments): Table {
  const [grouped, separate] = experiments.grouping();
  const figures = {
    "Commands/s": THROUGHPUT,
    "Mean ms": LATENCY,
    "Main thread, µs a put": (m) => m.usPerPut.mainMean,
    "All threads, µs a put": (m) => m.usPerPut.allMean,
    "Mbit/s out, for each 1,000 commands/s": (m) =>
      (1000 * m.use.others.sentMbps) / m.commandsPerSecond,
  } satisfies Record<string, typeof THROUGHPUT>;
  return {
    head: ["Destiny, clients of one put", "Separate", "Grouped", "Grouped is"],
    rows: Object.entries(figures).map(([name, figure]) => {
      const [real, standIn] =
        separate && grouped ? [figure(separate), figure(grouped)] : [NaN, NaN];
      return [name, count(real), count(standIn), change(standIn / real)];
    }),
  };
}
