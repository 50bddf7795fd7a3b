/** From answers and usage to figures. */
import type { Measurement } from "./case.js";
import type { Answer } from "./model/clients.js";
import { type Usage, WORKER_CORES } from "./model/machine.js";
import type { Network } from "./model/network.js";

/**
 * Adds up each client's own rate over its whole round trips. Answers come in bursts as long as a
 * round, so counting those in a window of a few rounds would depend on where its edges fall.
 */
export function commandsPerSecond(answers: readonly Answer[], batch: number): number {
  let rate = 0;
  const byClient = new Map<number, { trips: number; ms: number }>();
  for (const { client, sentMs, answeredMs } of answers) {
    const { trips, ms } = byClient.get(client) ?? { trips: 0, ms: 0 };
    byClient.set(client, { trips: trips + 1, ms: ms + answeredMs - sentMs });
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

/**
 * The longest pause after a kill, and the calls made once the cluster has recovered. With no outage the
 * longest pause may fall at the very end, so only one that begins in the first half marks the recovery.
 */
export function recoveryOf(
  answers: readonly Answer[],
  killAtMs: number,
  endMs: number,
): { outageMs: number; recovered: Answer[] } {
  const times = answers.map(({ answeredMs }) => answeredMs).filter((ms) => ms >= killAtMs);
  let [lastMs, outageMs, resumedMs] = [killAtMs, 0, killAtMs];
  for (const atMs of [...times, endMs]) {
    if (atMs - lastMs > outageMs) {
      outageMs = atMs - lastMs;
      if (lastMs < (killAtMs + endMs) / 2) resumedMs = atMs;
    }
    lastMs = atMs;
  }
  const recovered = answers.filter(({ sentMs }) => sentMs >= resumedMs);
  return { outageMs: Math.round(outageMs), recovered };
}

export type UsageSample = readonly (Usage & { readonly atMs: number })[];

export function sampleUsage({ machines, nowMs }: Network): UsageSample {
  return machines.map(({ usage, clockMs }) => ({ ...usage, atMs: Math.max(clockMs, nowMs) }));
}

export function busyBetween(before: UsageSample, after: UsageSample): Measurement["busy"] {
  const highest = (resource: keyof Usage, units = 1): number => {
    const shares = after.map((end, id) => {
      const start = before[id] ?? end;
      return (end[resource] - start[resource]) / units / (end.atMs - start.atMs || 1);
    });
    // Work is counted when it is queued, so a growing queue would show as more than all the time.
    return Math.round(100 * Math.min(1, Math.max(...shares))) / 100;
  };
  return {
    main: highest("mainMs"),
    workers: highest("workersMs", WORKER_CORES),
    signer: highest("signerMs"),
    link: highest("linkMs"),
  };
}
