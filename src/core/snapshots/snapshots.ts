import type { SnapshotMessage } from "../../wire/generated/snapshot.js";
import type { Env } from "../env.js";
import type { Point } from "../instances/chain.js";

/** What snapshots need of the rest of the core. */
export interface SnapshotHooks {
  /** The last executed block. */
  height(): number;
  /** A certified snapshot that this replica holds covers each instance up to these points. */
  trim(cursors: readonly Point[]): void;
  /** Stops execution, abandoning any half-run block, so that the state can be replaced. */
  suspend(): void;
  /** Reads everything again from the replaced state, moves the chains up to it, and goes on. */
  resume(): void;
}

/** Takes snapshots, has them certified, serves them, and fetches one when far behind. */
export class Snapshots {
  /** The height of the latest certified snapshot held, or 0. */
  height = 0;

  constructor(
    readonly env: Env,
    readonly hooks: SnapshotHooks,
  ) {}

  /** Called once, after the log has been replayed. */
  start(): void {}

  /** The state store has just taken block `height`, which moved the log's weight as given. */
  afterBlock(
    height: number,
    logBytesBefore: number,
    logBytes: number,
    cursors: readonly Point[],
    forced: boolean,
  ): void {
    void [height, logBytesBefore, logBytes, cursors, forced];
  }

  /** A peer's Status gave its height. The caller limits the rate. */
  onStatus(from: number, height: number): void {
    void [from, height];
  }

  receive(from: number, message: SnapshotMessage): void {
    void [from, message];
  }

  tick(): void {}
}
