/** The eight protocols: four instances times two orderings, and the sizes that they need. */

export type InstanceKind = "linear-hybster" | "hybster" | "pbft" | "sbft";
export type OrderingKind = "single-primary" | "dqbft";

export const PROTOCOLS = {
  destiny: { instance: "linear-hybster", ordering: "dqbft" },
  "linear-hybster": { instance: "linear-hybster", ordering: "single-primary" },
  hybster: { instance: "hybster", ordering: "single-primary" },
  dqhybster: { instance: "hybster", ordering: "dqbft" },
  pbft: { instance: "pbft", ordering: "single-primary" },
  sbft: { instance: "sbft", ordering: "single-primary" },
  dqpbft: { instance: "pbft", ordering: "dqbft" },
  dqsbft: { instance: "sbft", ordering: "dqbft" },
} as const satisfies Record<string, { instance: InstanceKind; ordering: OrderingKind }>;

export type Protocol = keyof typeof PROTOCOLS;

export const PROTOCOL_NAMES = Object.keys(PROTOCOLS) as Protocol[];

/** The threshold keys. `trusted` lives inside ThreshSign; `fast` and `slow` are SBFT's. */
export type GroupKey = "execution" | "trusted" | "fast" | "slow";

export interface Sizes {
  readonly replicas: number;
  /** f: how many replicas may be faulty. */
  readonly faults: number;
  /** Two quorums share a ThreshSign component or, without those, a correct replica. */
  readonly quorum: number;
}

export function usesSigner(protocol: Protocol): boolean {
  const { instance } = PROTOCOLS[protocol];
  return instance === "linear-hybster" || instance === "hybster";
}

/** PBFT and SBFT measure their windows from a checkpoint. Hybster's counters need none. */
export function needsCheckpoints(protocol: Protocol): boolean {
  return !usesSigner(protocol);
}

/** Under DQBFT instance k is replica k's, and instance N orders them. A single primary has one. */
export function instanceCount(cluster: { protocol: Protocol; replicas: number }): number {
  return PROTOCOLS[cluster.protocol].ordering === "dqbft" ? cluster.replicas + 1 : 1;
}

/** The smallest cluster that survives one fault. */
export function replicasMin(protocol: Protocol): number {
  return usesSigner(protocol) ? 3 : 4;
}

export function sizesOf(protocol: Protocol, replicas: number): Sizes {
  if (usesSigner(protocol)) {
    return {
      replicas,
      faults: Math.floor((replicas - 1) / 2),
      quorum: Math.floor(replicas / 2) + 1,
    };
  }
  const faults = Math.floor((replicas - 1) / 3);
  return { replicas, faults, quorum: Math.ceil((replicas + faults + 1) / 2) };
}

/** The threshold keys that a protocol needs, and how many shares make a signature under each. */
export function thresholdsOf(
  protocol: Protocol,
  replicas: number,
): Partial<Record<GroupKey, number>> & { execution: number } {
  const { faults, quorum } = sizesOf(protocol, replicas);
  const execution = faults + 1;
  switch (PROTOCOLS[protocol].instance) {
    case "linear-hybster":
      return { execution, trusted: quorum };
    case "sbft":
      return { execution, fast: replicas, slow: quorum };
    case "hybster":
    case "pbft":
      return { execution };
  }
}
