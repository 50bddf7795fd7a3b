import { KIB, MIB } from "../formats/limits.js";
import type { Agreed } from "./rules/context.js";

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

export interface CoreConfig extends Agreed {
  readonly id: number;
  readonly tuning: Tuning;
  /**
   * The lab's requests are far smaller than the bytes that it charges for them, so its cores cannot
   * tell a full link from a slow leader. They go by timeouts alone.
   */
  readonly timeoutsOnly?: boolean;
}
