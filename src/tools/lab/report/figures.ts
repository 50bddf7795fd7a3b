/** How names and figures are written, in the report and on the terminal. */
import type { LabProtocol, Measurement } from "../case.js";

export const NOT_RUN = "not run";

export const NAMES: Record<LabProtocol, string> = {
  destiny: "Destiny",
  dqsbft: "DQSBFT",
  dqpbft: "DQPBFT",
  dqhybster: "DQHybster",
  rcc: "RCC",
  mirbft: "Mir-BFT",
  prime: "Prime",
  dispel: "Dispel",
  "linear-hybster": "Linear Hybster",
  sbft: "SBFT",
  pbft: "PBFT",
  hybster: "Hybster",
  hotstuff: "HotStuff",
};

/** In the order of legends and tables. */
export const SHOWN = Object.keys(NAMES) as LabProtocol[];

export interface Table {
  readonly head: readonly string[];
  readonly rows: readonly (readonly string[])[];
}

/** Three digits are more than the model can vouch for. */
export function count(value: number): string {
  return value.toLocaleString("en-US", { maximumSignificantDigits: 3 });
}

export function latency(ms: number): string {
  return `${count(ms)} ms`;
}

export function percent(share: number): string {
  return `${Math.round(100 * share)}%`;
}

export const RESOURCES: Record<keyof Measurement["busy"], string> = {
  main: "main thread",
  network: "network thread",
  workers: "pool",
  signer: "signer",
  link: "link",
};

export function busiest({ busy }: Measurement): string {
  const resources = Object.keys(RESOURCES) as (keyof typeof RESOURCES)[];
  const top = resources.reduce((a, b) => (busy[b] > busy[a] ? b : a));
  return `${RESOURCES[top]} ${percent(busy[top])}`;
}
