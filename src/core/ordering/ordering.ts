import type { Signed } from "../../formats/generated/client.js";
import type { Status } from "../../formats/generated/peer.js";
import type { InstanceHandle } from "../consensus/instance.js";
import type { Env } from "../env.js";
import type { LeaderMonitor } from "../pacemaker/monitor.js";
import type { Pacemaker } from "../pacemaker/pacemaker.js";
import type { Obligations } from "../pacemaker/commit-watches.js";
import type { Progress } from "../progress.js";
import type { BlockPlan } from "../rules/entries.js";

export interface Taken {
  readonly requests: Signed[];
  /** When the oldest was queued. */
  readonly queuedMs: number;
  /** Those of the clients that sent them here. */
  readonly connections: ReadonlySet<number>;
}

/** The requests that wait for this replica to propose them. */
export interface RequestQueue {
  readonly bytes: number;
  readonly commands: number;
  hasFrom(connection: number): boolean;
  /** Takes at least one request, if any waits. */
  take(bytesMax: number, commandsMax: number): Taken;
}

/** The Assigns that wait for a primary to propose them. */
export interface AssignQueue {
  readonly size: number;
  /** Gives those that have not been taken in this view. */
  take(view: number, countMax: number): Signed[];
}

export interface OrderingParts {
  readonly env: Env<"clock" | "network" | "snapshots">;
  /** By instance number. The last is the ordering instance. */
  readonly handles: readonly InstanceHandle[];
  readonly progress: Progress;
  readonly mempool: RequestQueue;
  readonly assigns: AssignQueue;
  readonly pacemaker: Pacemaker;
  readonly monitor: LeaderMonitor;
}

/** How instances are composed into one order. It knows them only by their handles. */
export interface Ordering extends Obligations {
  /** The ordering instance's last position whose block has all its entries committed and in hand. */
  readonly ready: number;
  /** The instance that keeps `ready` where it is. */
  readonly awaited: InstanceHandle;
  /** Whether sessions have coordinators of their own, which an Assign changes. */
  readonly assignsSessions: boolean;

  /** The instance that carries the requests of a session with this coordinator. */
  handleOf(coordinator: number): InstanceHandle;
  /** The replica that may put requests into an instance now, if any. */
  admitterOf(handle: InstanceHandle): number | undefined;
  /** The replica that answers the clients of an instance's batches. */
  collectorOf(handle: InstanceHandle): number;
  /** Undefined until the ordering instance's entry at this position is committed, and read. */
  plan(position: number): BlockPlan | undefined;

  /** The `VotingPolicy` of each instance. */
  onProposal(handle: InstanceHandle, position: number, payload: Uint8Array): "vote" | "wait";
  /** Reads what the ordering instance's log has gained or lost since the last call. */
  readLog?(): void;
  onChanged?(handle: InstanceHandle): void;
  /** Execution has consumed a slot of this instance. */
  onExecuted(handle: InstanceHandle): void;
  /** A block has run so many requests, which these replicas coordinated. */
  onWork?(coordinators: readonly number[], requests: number): void;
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
