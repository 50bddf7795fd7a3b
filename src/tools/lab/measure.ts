/** From answers and usage to figures. */
import { defined } from "../../formats/assert.js";
import type { Measurement } from "./case.js";
import type { Answer } from "./model/client.js";
import { CORES, POOL_CORES, type Usage } from "./model/machine.js";
import type { Network } from "./model/network.js";

/**
 * Adds up each client's own rate over its whole round trips. Answers come in bursts as long as a
 * round, so counting those in a window of a few rounds would depend on where its edges fall.
 */
export function commandsPerSecond(answers: readonly Answer[], batch: number): number {
  let rate = 0;
  const byClient = new Map<number, { trips: number; ms: number }>();
  for (const { client, pausedMs, sentMs, answeredMs } of answers) {
    const { trips, ms } = byClient.get(client) ?? { trips: 0, ms: 0 };
    byClient.set(client, { trips: trips + 1, ms: ms + pausedMs + answeredMs - sentMs });
  }
  for (const { trips, ms } of byClient.values()) rate += trips / ms;
  return Math.round(1000 * batch * rate);
}

export function latencyOf(answers: readonly Answer[]): Measurement["latencyMs"] {
  const sorted = answers.map(({ sentMs, answeredMs }) => answeredMs - sentMs).sort((a, b) => a - b);
  const round = (ms = 0): number => Math.round(10 * ms) / 10;
  const at = (share: number): number => round(sorted[Math.ceil(share * sorted.length) - 1]);
  const totalMs = sorted.reduce((sum, ms) => sum + ms, 0);
  return { mean: round(totalMs / Math.max(1, sorted.length)), p50: at(0.5), p99: at(0.99) };
}

/** The longest time without an answer between a kill and the end. */
export function outageMs(answers: readonly Answer[], killAtMs: number, endMs: number): number {
  const times = answers.map(({ answeredMs }) => answeredMs).filter((ms) => ms >= killAtMs);
  const gaps = [...times, endMs].map((atMs, i) => atMs - (times[i - 1] ?? killAtMs));
  return Math.round(gaps.reduce((a, b) => Math.max(a, b)));
}

export type UsageSample = readonly (Usage & {
  readonly atMs: number;
  readonly pathsMs: Float64Array;
})[];

/** Of the replicas that are alive. */
export function sampleUsage({ machines, nowMs, pathUsedMs }: Network): UsageSample {
  return machines.map(({ id, usage, clockMs, diesAtMs }) => ({
    ...usage,
    pathsMs: pathUsedMs.slice(id * machines.length, (id + 1) * machines.length),
    atMs: nowMs > diesAtMs ? NaN : Math.max(clockMs, nowMs),
  }));
}

type Sample = UsageSample[number];

const THREADS = ["mainMs", "networkMs", "poolMs", "signerMs"] as const;
const mean = (values: number[]): number => values.reduce((a, b) => a + b, 0) / (values.length || 1);
const hundredths = (value: number): number => Math.round(100 * value) / 100;

/** What the live replicas used between two samples, while they answered `rate` commands a second. */
export function usageBetween(
  before: UsageSample,
  after: UsageSample,
  rate: number,
  linkMbps: number,
): Pick<Measurement, "busy" | "usPerPut" | "use"> {
  const live = [...after.keys()].filter((id) => !Number.isNaN(after[id]?.atMs));
  const sharesOf = (usedMs: (start: Sample, end: Sample) => number, ids = live): number[] =>
    ids.map((id) => {
      const [start, end] = [defined(before[id], "a sample"), defined(after[id], "a sample")];
      return usedMs(start, end) / (end.atMs - start.atMs || 1);
    });
  const shares = (resource: keyof Usage, ids = live): number[] =>
    sharesOf((start, end) => end[resource] - start[resource], ids);
  const paths = sharesOf((start, end) =>
    Math.max(...end.pathsMs.map((ms, to) => ms - (start.pathsMs[to] as number))),
  );
  // Work is counted when it is queued, so a growing queue would show as more than all the time.
  const highest = (resource: keyof Usage, units = 1): number =>
    hundredths(Math.min(1, Math.max(...shares(resource)) / units));
  const cores = (ids: number[]): number =>
    THREADS.reduce((sum, resource) => sum + mean(shares(resource, ids)), 0);
  const perPut = (share: number): number => hundredths(rate > 0 ? (1e6 * share) / rate : 0);
  const useOf = (ids: number[]): Measurement["use"]["others"] => ({
    cpu: hundredths(cores(ids) / CORES),
    sentMbps: hundredths(linkMbps * Math.min(1, mean(shares("sentMs", ids)))),
    receivedMbps: hundredths(linkMbps * Math.min(1, mean(shares("receivedMs", ids)))),
  });
  return {
    busy: {
      main: highest("mainMs"),
      network: highest("networkMs"),
      workers: highest("poolMs", POOL_CORES),
      signer: highest("signerMs"),
      link: highest("sentMs"),
      path: hundredths(Math.min(1, Math.max(...paths))),
    },
    usPerPut: {
      mainBusiest: perPut(Math.max(...shares("mainMs"))),
      mainMean: perPut(mean(shares("mainMs"))),
      allMean: perPut(cores(live)),
    },
    use: { primary: useOf(live.slice(0, 1)), others: useOf(live.slice(1)) },
  };
}
