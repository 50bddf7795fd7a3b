/** How names and figures are written, in the report and on the terminal. */
import type { LabProtocol, Measurement } from "../case.js";
import type { Variant } from "../experiments.js";

export const NOT_RUN = "not run";

export const NAMES: Record<LabProtocol, string> = {
  destiny: "Destiny",
  dqsbft: "DQSBFT",
  dqpbft: "DQPBFT",
  dqhybster: "DQHybster",
  rcc: "RCC",
  "rcc-sbft": "RCC over SBFT",
  mirbft: "Mir-BFT",
  prime: "Prime",
  dispel: "Dispel",
  "linear-hybster": "Linear Hybster",
  sbft: "SBFT",
  pbft: "PBFT",
  hybster: "Hybster",
  hotstuff: "HotStuff",
};

export function nameOf({ protocol, unfilled }: Variant): string {
  return unfilled ? `${NAMES[protocol]}, unfilled` : NAMES[protocol];
}

/** In the order of legends and tables. */
export const SHOWN = Object.keys(NAMES) as LabProtocol[];

export interface Table {
  readonly head: readonly string[];
  readonly rows: readonly (readonly string[])[];
}

const THREE_DIGITS = new Intl.NumberFormat("en-US", { maximumSignificantDigits: 3 });

/** Three digits are more than the model can vouch for. */
export function count(value: number): string {
  return Number.isFinite(value) ? THREE_DIGITS.format(value) : NOT_RUN;
}

export function latency(ms: number): string {
  return Number.isFinite(ms) ? `${count(ms)} ms` : NOT_RUN;
}

export function percent(share: number): string {
  return Number.isFinite(share) ? `${Math.round(100 * share)}%` : NOT_RUN;
}

/** A ratio in words. */
export function change(ratio: number): string {
  if (!Number.isFinite(ratio)) return NOT_RUN;
  if (ratio >= 2) return `${ratio.toFixed(1)}×`;
  const size = percent(Math.abs(ratio - 1));
  return size === "0%" ? "no change" : `${size} ${ratio > 1 ? "higher" : "lower"}`;
}

/** A figure over some seeds. All three are NaN if there are none, and so is whatever is computed from them. */
export interface Spread {
  readonly mean: number;
  readonly low: number;
  readonly high: number;
}

export type Figure = (measurement: Measurement) => number;
export const THROUGHPUT: Figure = (m) => m.commandsPerSecond;
export const LATENCY: Figure = (m) => m.latencyMs.mean;
export const OTHERS_LATENCY: Figure = (m) => (m.othersLatencyMs ?? m.latencyMs).mean;

export function spreadOf(seeds: readonly Measurement[] | undefined, figure: Figure): Spread {
  const values = seeds?.length ? seeds.map(figure) : [NaN];
  const mean = values.reduce((a, b) => a + b) / values.length;
  return { mean, low: Math.min(...values), high: Math.max(...values) };
}

export function meanOf(seeds: readonly Measurement[] | undefined, figure: Figure): number {
  return spreadOf(seeds, figure).mean;
}

/** The mean and, where seeds differ, how far the furthest is from it. */
export function withSpread({ mean, low, high }: Spread): string {
  if (!(high > low)) return count(mean);
  return `${count(mean)} ±${((100 * Math.max(high - mean, mean - low)) / mean).toFixed(1)}%`;
}

export const RESOURCES: Record<keyof Measurement["busy"], string> = {
  main: "main thread",
  network: "network thread",
  workers: "pool",
  signer: "signer",
  link: "link",
  path: "path to one peer",
};

export function busiestOf({ busy }: Measurement): keyof typeof RESOURCES {
  const resources = Object.keys(RESOURCES) as (keyof typeof RESOURCES)[];
  return resources.reduce((a, b) => (busy[b] > busy[a] ? b : a));
}

export function busiest(measurement: Measurement | undefined): string {
  if (!measurement) return NOT_RUN;
  const top = busiestOf(measurement);
  return `${RESOURCES[top]} ${percent(measurement.busy[top])}`;
}
