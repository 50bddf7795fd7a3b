import type { Signed } from "../../formats/generated/client.js";
import type { Status } from "../../formats/generated/peer.js";
import type { Assigns } from "../admission/assigns.js";
import type { Mempool } from "../admission/mempool.js";
import type { Lane } from "../consensus/handle.js";
import type { Env } from "../env.js";
import type { Pacemaker } from "../pacemaker/pacemaker.js";
import type { Cursors } from "../progress.js";

export interface Reference {
  readonly lane: Lane;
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
  readonly lanes: readonly Lane[];
  readonly cursors: Cursors;
  readonly mempool: Mempool;
  readonly assigns: Assigns;
  readonly pacemaker: Pacemaker;
}

/** How instances are composed into one order. It knows them only as `Instance`. */
export interface Ordering {
  readonly lanes: readonly Lane[];
  /** The instance whose positions are block heights. */
  readonly orderLane: Lane;
  /** Whether sessions have coordinators of their own, which an Assign changes. */
  readonly assignsSessions: boolean;

  /** The instance that carries the requests of a session with this coordinator. */
  laneOf(coordinator: number): Lane;
  /** The replica that may put requests into an instance now, if any. */
  admitterOf(lane: Lane): number | undefined;
  /** The replica that answers the clients of an instance's batches. */
  collectorOf(lane: Lane): number;
  /** The highest slot that the order needs an instance to decide. */
  owed(lane: Lane): number;
  onProbation(lane: Lane): boolean;
  mayVote(lane: Lane, position: number, payload: Uint8Array): boolean;
  /** Undefined until the entry at this height is committed. */
  plan(height: number): BlockPlan | undefined;

  onChanged?(lane: Lane): void;
  /** Execution has consumed a slot of this instance. */
  onExecuted(lane: Lane): void;
  /** A peer waits for this slot. */
  onAsk?(lane: Lane, position: number): void;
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
