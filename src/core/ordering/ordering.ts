import type { Signed } from "../../formats/generated/client.js";
import type { Status } from "../../formats/generated/peer.js";
import type { Assigns } from "../admission/assigns.js";
import type { Mempool } from "../admission/mempool.js";
import type { InstanceHandle } from "../consensus/handle.js";
import type { Env } from "../env.js";
import type { Pacemaker } from "../pacemaker/pacemaker.js";
import type { Cursors } from "../progress.js";

export interface Reference {
  readonly handle: InstanceHandle;
  readonly position: number;
}

/** What one committed entry of the ordering instance asks execution to do. */
export interface BlockPlan {
  readonly assigns: readonly Signed[];
  readonly slots: readonly Reference[];
}

export interface OrderingParts {
  readonly env: Env;
  /** By instance number. The last is the ordering instance. */
  readonly handles: readonly InstanceHandle[];
  readonly cursors: Cursors;
  readonly mempool: Mempool;
  readonly assigns: Assigns;
  readonly pacemaker: Pacemaker;
}

/** How instances are composed into one order. It knows them only as `Instance`. */
export interface Ordering {
  readonly handles: readonly InstanceHandle[];
  /** The instance whose positions are block heights. */
  readonly orderHandle: InstanceHandle;
  /** Whether sessions have coordinators of their own, which an Assign changes. */
  readonly assignsSessions: boolean;

  /** The instance that carries the requests of a session with this coordinator. */
  handleOf(coordinator: number): InstanceHandle;
  /** The replica that may put requests into an instance now, if any. */
  admitterOf(handle: InstanceHandle): number | undefined;
  /** The replica that answers the clients of an instance's batches. */
  collectorOf(handle: InstanceHandle): number;
  /** The highest slot that the order needs an instance to decide. */
  owed(handle: InstanceHandle): number;
  onProbation(handle: InstanceHandle): boolean;
  mayVote(handle: InstanceHandle, position: number, payload: Uint8Array): boolean;
  /** Undefined until the entry at this height is committed. */
  plan(height: number): BlockPlan | undefined;

  onChanged?(handle: InstanceHandle): void;
  /** Execution has consumed a slot of this instance. */
  onExecuted(handle: InstanceHandle): void;
  /** A peer waits for this slot. */
  onAsk?(handle: InstanceHandle, position: number): void;
  onStatus?(from: number, status: Status): void;
  /** Begins again from the cursors, at a start and after a state transfer. */
  reset?(): void;
  /** Proposes whatever this replica should. */
  advance(): void;
  tick?(): void;
}

export interface OrderingType {
  instances(replicas: number): number;
  leader(replicas: number, instance: number, view: number): number;
  create(parts: OrderingParts): Ordering;
}

/**
 * A leader stops at half the window in which followers vote. A follower whose execution lags a
 * little therefore never holds it up, and owed slots can always be filled.
 */
export function leaderWindow(env: Env): number {
  return Math.ceil(env.rules.window / 2);
}
