import { KIB, MIB } from "../wire/limits.js";
import type { Domain } from "../wire/signed-bytes.js";
import type { Application, RoleName } from "./application.js";
import type { Protocol } from "./protocols.js";

/** Settings that replicas must agree on. They are in the cluster file and its fingerprint. */
export interface Rules {
  /** P: how far a leader may propose past its last commit. From 1 to `REPEATS_MAX`. */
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

/** Settings that each replica may choose for itself. */
export interface Tuning {
  /** How long a leader may make no progress before this replica wishes for another. */
  readonly timeoutMs: number;
  /** The least that a part-filled batch waits behind one in flight. Queueing lengthens it. */
  readonly lingerMs: number;
  /** A batch is full at this many bytes or commands. One request may exceed either. */
  readonly batchBytes: number;
  readonly batchCommands: number;
  /** Admitted requests not yet executed. Beyond this, clients are told "busy". */
  readonly queueBytes: number;
}

export const DEFAULT_TUNING: Tuning = {
  timeoutMs: 1000,
  lingerMs: 25,
  batchBytes: MIB,
  batchCommands: 4 * KIB,
  queueBytes: 16 * MIB,
};

export interface FoundingClient {
  /** An Ed25519 public key. */
  readonly key: Uint8Array;
  readonly name: string;
  readonly role: RoleName;
}

export interface CoreConfig {
  readonly id: number;
  readonly replicas: number;
  readonly protocol: Protocol;
  readonly domain: Domain;
  readonly rules: Rules;
  readonly tuning: Tuning;
  /** The keys in the cluster file. Later changes go through the log. */
  readonly clients: readonly FoundingClient[];
  readonly app: Application;
}
