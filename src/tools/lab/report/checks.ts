/** Whether the peaks have settled, and whether the product meets its own goals. */
import { hasFixedPrimary } from "../case.js";
import { mainThreadLimit } from "../estimate.js";
import { type Change, type Experiments, LAG_MS, PAPER, withFailures } from "../experiments.js";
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
const MOVE_MAX = 0.05;
const MISSED = "MISSED";

export function convergence(experiments: Experiments): { table: Table; unsettled: string[] } {
  const { doubledAt: n } = experiments.suite;
  const head = [
    "Twice the clients, twice as long",
    "Clients that batch",
    "One put each",
    "With f failed",
    `Within ${percent(MOVE_MAX)}`,
  ];
  if (n === undefined) return { table: { head, rows: [] }, unsettled: [] };
  const signed = (move: number): string =>
    `${move < 0 ? "−" : "+"}${Math.abs(100 * move).toFixed(1)}%`;
  const rows = SHOWN.map((protocol) => {
    const changes: Change[] = [{}, { singlePuts: "grouped" }, withFailures(protocol, n)];
    const moves = changes.map((one) => {
      const { best, doubled } = experiments.peak(protocol, n, one) ?? {};
      if (!best || !doubled) return [];
      return [doubled.clients, doubled.length].map(
        (m) => THROUGHPUT(m) / THROUGHPUT(best.measurement) - 1,
      );
    });
    const missed = moves.flat().some((move) => Math.abs(move) > MOVE_MAX);
    const verdict = missed ? MISSED : moves.every(({ length }) => length > 0) ? "met" : NOT_RUN;
    return [
      NAMES[protocol],
      ...moves.map((pair) => pair.map(signed).join(", ") || NOT_RUN),
      verdict,
    ];
  });
  const unsettled = rows.flatMap((row) => (row.at(-1) === MISSED ? row.slice(0, 1) : []));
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
    Number.isFinite(figure) ? [name, goal, shown, met ? "met" : MISSED] : [name, goal, NOT_RUN, ""];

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
    const without = meanOf(experiments.even(destiny, n, false), OTHERS_LATENCY);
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
