/** What the members of a cluster agree on before it starts. */
import type { PublicKeys } from "../keys.js";
import { MIB } from "../limits.js";
import type { Protocol } from "../protocols.js";

/** The version of a cluster file, which decides what the cluster's blocks compute. */
export type ClusterVersion = 1 | 2;

/** The version that new clusters get. */
export const NEWEST_VERSION: ClusterVersion = 2;

/** What a client key may do: read, also write, or also manage keys and ask for snapshots. */
export type RoleName = "reader" | "writer" | "admin";

/** Settings that replicas must agree on. They are in the cluster file and its fingerprint. */
export interface Rules {
  /** P: how far a leader may propose past its last commit. From 1 to `PIPELINE_DEPTH_MAX`. */
  readonly pipelineDepth: number;
  /** How far an instance may run ahead of execution, in slots. At least 2. */
  readonly window: number;
  /** Slots of any one instance between the checkpoints that PBFT and SBFT need. */
  readonly checkpointInterval: number;
  /** B: the length of a reinstated owner's first probation, in slots. */
  readonly probationSlots: number;
  /** Linear Hybster lists a quorum of up to this many votes, and combines a larger one into one. */
  readonly listedVotesMax: number;
  readonly sessionsPerKey: number;
  /** The least log between two snapshots. */
  readonly snapshotLogBytes: number;
}

export const DEFAULT_RULES: Rules = {
  pipelineDepth: 8,
  window: 64,
  checkpointInterval: 32,
  probationSlots: 16,
  listedVotesMax: 4,
  sessionsPerKey: 4096,
  snapshotLogBytes: 64 * MIB,
};

export interface FoundingClient {
  /** An Ed25519 public key. */
  readonly key: Uint8Array;
  readonly name: string;
  readonly role: RoleName;
}

/** The one application that a cluster may run. */
export interface PinnedApp {
  readonly name: string;
  readonly version: number;
  /** That of its packed file. */
  readonly hash?: Uint8Array | undefined;
}

/** All that affects execution. Replicas' names and addresses do not, so a host can move. */
export interface ClusterConfiguration extends PublicKeys {
  readonly version: ClusterVersion;
  readonly protocol: Protocol;
  readonly epoch: number;
  readonly rules: Rules;
  readonly clients: readonly FoundingClient[];
  /** From version 2: the fingerprint of the epoch before. */
  readonly previous?: Uint8Array | undefined;
  /** From version 2: when the cluster was made, as `Date.toISOString` gives it. */
  readonly created?: string | undefined;
  /** From version 2. Without it, replicas need only agree with each other. */
  readonly app?: PinnedApp | undefined;
}
