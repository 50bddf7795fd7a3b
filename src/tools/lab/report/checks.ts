/** Whether the peaks have settled, and whether the product meets its own goals. */
import { hasFixedPrimary } from "../case.js";
import { mainThreadLimit } from "../estimate.js";
import { type Experiments, LAG_MS, PAPER } from "../experiments.js";
import {
  change,
  count,
  LATENCY,
  latency,
  meanOf,
  NAMES,
  NOT_RUN,
  OTHERS_LATENCY,
  percent,
  SHOWN,
  type Table,
  THROUGHPUT,
} from "./figures.js";

/** Doubling the clients or the length of a run may move a peak this much. */
export const MOVE_MAX = 0.05;

export function convergence(experiments: Experiments): { table: Table; unsettled: string[] } {
  const { doubledAt } = experiments.suite;
  const unsettled: string[] = [];
  const rows = SHOWN.flatMap((protocol) => {
    const found = doubledAt === undefined ? undefined : experiments.peak(protocol, doubledAt);
    if (!found?.doubled) return [];
    const { lab, measurement } = found.best;
    const peak = THROUGHPUT(measurement);
    const moves = [found.doubled.clients, found.doubled.length].map(
      (m) => THROUGHPUT(m) / peak - 1,
    );
    const settled = moves.every((move) => Math.abs(move) <= MOVE_MAX);
    if (!settled) unsettled.push(NAMES[protocol]);
    const signed = moves.map(
      (move) => `${move < 0 ? "−" : "+"}${Math.abs(100 * move).toFixed(1)}%`,
    );
    const figures = [lab.clients, measurement.answers, peak].map(count);
    return [[NAMES[protocol], ...figures, ...signed, settled ? "met" : "MISSED"]];
  });
  const head = [
    `N = ${doubledAt}`,
    "Clients",
    "Batches measured",
    "Peak commands/s",
    "Twice the clients",
    "Twice as long",
    `Within ${percent(MOVE_MAX)}`,
  ];
  return { table: { head, rows }, unsettled };
}

export function goalsTable(experiments: Experiments): Table {
  const { sizes, thoroughUpTo: middle } = experiments.suite;
  const destiny = { protocol: "destiny" } as const;
  const row = (
    name: string,
    goal: string,
    figure: number,
    shown: string,
    met: boolean,
  ): string[] =>
    Number.isFinite(figure)
      ? [name, goal, shown, met ? "met" : "MISSED"]
      : [name, goal, NOT_RUN, ""];

  const shares = [middle, Math.max(...sizes)].map((replicas) => {
    const limit = mainThreadLimit({ ...PAPER, ...destiny, replicas }, experiments.costs);
    const peak = meanOf(experiments.peak("destiny", replicas)?.peak, THROUGHPUT);
    const shown = `${percent(peak / limit)}: ${count(peak)} of ${count(limit)} commands/s`;
    const name = `Destiny's share of what the main thread allows, N = ${replicas}`;
    return row(name, "at least 80%", peak, shown, peak >= 0.8 * limit);
  });
  const links = SHOWN.filter(hasFixedPrimary).map((protocol) => {
    const share = meanOf(experiments.peak(protocol, middle)?.peak, (m) => m.busy.link);
    const name = `${NAMES[protocol]}'s use of its primary's link, N = ${middle}`;
    return row(name, "at least 80%", share, percent(share), share >= 0.8);
  });
  const ms = meanOf(experiments.even(destiny, middle, false), LATENCY);
  const name = `Destiny's latency with ${middle} clients, N = ${middle}`;
  const lags = experiments.lagSizes.map((n) => {
    const without = meanOf(experiments.even(destiny, n, false), LATENCY);
    const lagging = meanOf(experiments.even(destiny, n, true), OTHERS_LATENCY);
    const ratio = lagging / without;
    const shown = `${change(ratio)}: ${count(without)} → ${latency(lagging)}`;
    const lagName = `Destiny's latency at the others, with one replica ${LAG_MS} ms further, N = ${n}`;
    return row(lagName, "at most 10% higher", ratio, shown, ratio <= 1.1);
  });
  return {
    head: ["Figure", "Goal", "Simulated", "Verdict"],
    rows: [...shares, ...links, row(name, "at most 250 ms", ms, latency(ms), ms <= 250), ...lags],
  };
}
