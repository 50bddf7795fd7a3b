/** The paper's claims about uneven load, a crash and a lagging replica. */
import type { Measurement } from "../case.js";
import {
  type Experiments,
  LAG_MS,
  TIMELINE,
  TIMELINE_VARIANTS,
  type Variant,
} from "../experiments.js";
import { type Claim, type Finding, limitsOf } from "./evidence.js";
import { change, count, latency, meanOf, nameOf, percent, THROUGHPUT } from "./figures.js";
import { againstRatio, lower, onAPar, whether } from "./verdicts.js";

const DQPBFT = { protocol: "dqpbft" } as const;
/** Longer than two round trips across the world. */
const CEASED_MS = 500;

type Timed = Measurement & { timeline: NonNullable<Measurement["timeline"]> };

export function unevenClaims(experiments: Experiments): Claim[] {
  const { replicas } = experiments.suite;
  const [unfilled, filled] = [true, false].map((wanted) =>
    TIMELINE_VARIANTS.filter((v) => v.protocol !== "dqpbft" && !!v.unfilled === wanted),
  ) as [Variant[], Variant[]];
  const three = [DQPBFT, ...unfilled];
  const limits = (variants: readonly Variant[]): string =>
    limitsOf(variants.map((v) => [nameOf(v), experiments.timeline(v)]));

  const over = (
    variants: readonly Variant[],
    figureOf: (run: Timed) => number,
    format: (figure: number) => string,
    pick: (figures: number[]) => number,
    cause = limits(variants),
  ): Finding => {
    const figures = variants.map((variant) => {
      const run = experiments.timeline(variant);
      return run?.timeline ? figureOf(run as Timed) : NaN;
    });
    const shown = variants.map((v, i) => `${nameOf(v)} ${format(figures[i] ?? NaN)}`).join("; ");
    return { figure: pick(figures), shown, cause };
  };
  const least = (figures: number[]): number => Math.min(...figures);
  const most = (figures: number[]): number => Math.max(...figures);
  const gain = (run: Timed): number => run.commandsPerSecond / run.timeline.beforeSurge;
  const dip = ({ timeline }: Timed): number => {
    const after = timeline.bySecond.slice(TIMELINE.surgeAtMs / 1000, TIMELINE.killAtMs / 1000);
    // Seconds are taken in pairs, since a round of RCC or Mir-BFT can last about one.
    const pairs = after.slice(1).map((commands, i) => (commands + (after[i] ?? 0)) / 2);
    return least(pairs) / timeline.beforeSurge;
  };
  const room = percent(experiments.timeline(DQPBFT)?.timeline?.busyBeforeSurge ?? NaN);

  const lagging = (rivals: readonly Variant[]): Finding => {
    const rate = (v: Variant): number => meanOf(experiments.even(v, replicas, true), THROUGHPUT);
    const rival = rivals.reduce((a, b) => (rate(b) > rate(a) ? b : a));
    const figure = rate(DQPBFT) / rate(rival);
    const kept = (v: Variant): string => {
      const share = rate(v) / meanOf(experiments.even(v, replicas, false), THROUGHPUT);
      return `${limitsOf([[nameOf(v), experiments.even(v, replicas, true)[0]]])}, keeps ${percent(share)}`;
    };
    const shown = `${change(figure)}: DQPBFT ${count(rate(DQPBFT))}; ${nameOf(rival)} ${count(rate(rival))}`;
    return { figure, shown, cause: `${kept(DQPBFT)}; ${kept(rival)}` };
  };
  const lag = `With one replica ${LAG_MS} ms further, DQPBFT's throughput against`;
  const atLeast = (ratio: number): ReturnType<typeof whether> => whether(ratio, (r) => r >= 1.2);

  const rows: [string, string, Finding, Claim["judge"]][] = [
    [
      "DQPBFT, RCC and Mir-BFT at even load",
      "on a par",
      over(
        three,
        (run) => run.timeline.beforeSurge,
        count,
        (all) => least(all) / most(all),
        "A round of RCC or Mir-BFT waits for its slowest client and leader",
      ),
      onAPar,
    ],
    [
      "Their lowest throughput just after load doubles unevenly",
      "a slight dip",
      over(three, dip, change, most, `The load starts below saturation. ${limits(three)}`),
      lower,
    ],
    [
      "DQPBFT's throughput once it has settled",
      "25% higher",
      over(
        [DQPBFT],
        gain,
        change,
        least,
        `The gain depends on the room that is left: it starts ${room} busy. Then ${limits([DQPBFT])}`,
      ),
      (r) => againstRatio(r, 1.25),
    ],
    [
      "RCC's and Mir-BFT's, if idle slots are not filled",
      "no change",
      over(unfilled, gain, change, most),
      onAPar,
    ],
    [
      "The same, if idle slots are filled",
      "no change",
      over(filled, gain, change, most, `Requests take the place of no-ops. ${limits(filled)}`),
      onAPar,
    ],
    [
      "After a crash, all three cease until a view change",
      "a pause",
      over(
        three,
        (run) => run.timeline.outageMs,
        latency,
        least,
        "Each waits a quarter of its timeout for a replica whose links have closed",
      ),
      (ms) => whether(ms, () => ms >= CEASED_MS),
    ],
    [
      "Their throughput after it, against before",
      "restored",
      over(three, (run) => run.timeline.afterRecovery / run.commandsPerSecond, percent, least),
      (r) => whether(r, () => r >= 0.85),
    ],
    [
      `${lag} RCC's or Mir-BFT's`,
      "at least 20% higher",
      lagging([...unfilled, ...filled]),
      atLeast,
    ],
    [
      `${lag} Prime's or Dispel's`,
      "at least 20% higher",
      lagging([{ protocol: "prime" }, { protocol: "dispel" }]),
      atLeast,
    ],
  ];
  return rows.map(([claim, paper, finding, judge]) => ({ claim, replicas, paper, finding, judge }));
}
