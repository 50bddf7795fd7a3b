/** The paper's four experiments, as lists of cases. */
import { type Case, caseKey, LAB_PROTOCOLS, type LabProtocol, labSizes } from "./case.js";
import { isLinear, type Setup, steadyCase } from "./load.js";
import { PATH_MBPS, REGIONS } from "./model/regions.js";

/** What the paper uses wherever an experiment does not vary it. */
export const PAPER = {
  failed: 0,
  regions: [...REGIONS],
  linkMbps: PATH_MBPS.region,
  batch: 200,
  payloadBytes: 512,
} satisfies Partial<Setup>;

export const TIMELINE_PROTOCOLS = ["dqpbft", "rcc", "mirbft"] as const;
export const TIMELINE = { surgeAtMs: 3000, killAtMs: 6000, endMs: 12_000 } as const;

/** The work of simulating a batch of a quadratic protocol grows tenfold from here to N = 301. */
const QUADRATIC_REPLICAS_MAX = 97;

export interface Suite {
  readonly sizes: readonly number[];
  /** The size at which the batch varies and the timeline runs. One of `sizes`. */
  readonly replicas: number;
  readonly batches: readonly number[];
  /** Scales how many rounds the cheap cases run for. */
  readonly care: number;
}

export const SUITES = {
  full: { sizes: [19, 49, 97, 193, 301], replicas: 97, batches: [10, 100, 200, 1200], care: 1 },
  quick: { sizes: [4, 10], replicas: 10, batches: [200, 1200], care: 0.1 },
} as const satisfies Record<string, Suite>;

export function sizeCase({ care }: Suite, protocol: LabProtocol, replicas: number): Case {
  return steadyCase({ ...PAPER, protocol, replicas }, undefined, care);
}

export function failureCase({ care }: Suite, protocol: LabProtocol, replicas: number): Case {
  const failed = labSizes(protocol, replicas).faults;
  return steadyCase({ ...PAPER, protocol, replicas, failed }, undefined, care);
}

export function batchCase({ replicas, care }: Suite, protocol: LabProtocol, batch: number): Case {
  return steadyCase({ ...PAPER, protocol, replicas, batch }, undefined, care);
}

/** It starts at the least load that is even: one client for each replica. */
export function timelineCase({ replicas }: Suite, protocol: LabProtocol): Case {
  const plan = { kind: "timeline", ...TIMELINE, victim: replicas >> 1 } as const;
  return { ...PAPER, protocol, replicas, clients: replicas, plan };
}

/** Each case once, though experiments share some. */
export function casesOf(suite: Suite): Case[] {
  const each = (values: readonly number[], make: typeof sizeCase): Case[] =>
    values.flatMap((value) => LAB_PROTOCOLS.map((protocol) => make(suite, protocol, value)));
  const cases = [
    ...each(suite.sizes, sizeCase),
    ...each(suite.sizes, failureCase),
    ...TIMELINE_PROTOCOLS.map((protocol) => timelineCase(suite, protocol)),
    ...each(suite.batches, batchCase),
  ];
  return [...new Map(cases.map((lab) => [caseKey(lab), lab])).values()];
}

/** Why the experiments leave a case out, if they do. */
export function reasonToSkip({ protocol, replicas }: Case): string | undefined {
  if (isLinear(protocol) || replicas <= QUADRATIC_REPLICAS_MAX) return undefined;
  return "quadratic, and too large to simulate";
}
