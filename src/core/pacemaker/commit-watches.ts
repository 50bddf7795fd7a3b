import { PAYLOAD_BYTES_MAX } from "../../formats/limits.js";
import type { InstanceHandle } from "../consensus/instance.js";
import type { Env } from "../env.js";
import type { Progress } from "../progress.js";
import { nextPeer } from "../sync/next-peer.js";
import { Stamps } from "../timing/stamps.js";
import type { LeaderMonitor } from "./monitor.js";
import { Watch } from "./watch.js";

const UNSETTLED = "the view's start";
/** What a leader needs over its round trips, to check and combine the votes. */
const COLLECT_MS = 5;

/** What the order needs of its instances. */
export interface Obligations {
  readonly handles: readonly InstanceHandle[];
  /** The instance of which each entry makes a block. */
  readonly orderHandle: InstanceHandle;
  /** The highest slot that the order needs an instance to decide. */
  owed(handle: InstanceHandle): number;
  onProbation(handle: InstanceHandle): boolean;
  /** An instance other than the ordering instance keeps committing late. */
  onLate?(handle: InstanceHandle): void;
}

class CommitWatch extends Watch {
  /** When each slot fell due. */
  readonly stamps = new Stamps();
  /** The slot whose commit restarts the timeout. `strict` says that it is the last one owed. */
  goal: { position: number; strict: boolean } | undefined;
}

/**
 * R10 (Timers), R11 (Rates) and D2 (owed slots): watches each instance that has a view to start, or a
 * proposed or owed slot to commit. An instance with nothing to do is never timed, so an idle dead
 * owner costs nothing (D9, dead replicas).
 */
export class CommitWatches {
  private readonly watches = new Map<InstanceHandle, CommitWatch>();
  private asked: number;

  constructor(
    private readonly env: Env<"clock" | "network">,
    private readonly ordering: Obligations,
    private readonly progress: Progress,
    private readonly monitor: LeaderMonitor,
  ) {
    this.asked = env.id;
  }

  onChanged(handle: InstanceHandle): void {
    const due = this.due(handle);
    const watch = this.watchOf(handle, due);
    if (watch && this.stamp(watch, handle, due)) this.rate(watch, handle);
  }

  tick(): void {
    for (const handle of this.ordering.handles) {
      const due = this.due(handle);
      const watch = this.watchOf(handle, due);
      if (!watch) continue;
      this.stamp(watch, handle, due);
      this.rate(watch, handle);
      if (!this.isIdle(handle, due)) this.time(watch, handle, due);
      else if (watch.arrears?.debtMs) watch.goal = undefined;
      else this.watches.delete(handle);
    }
  }

  private due(handle: InstanceHandle): number {
    const { announced, view, tip } = handle.instance;
    const proposed = announced.view === view ? announced.position : 0;
    return Math.max(tip, proposed, this.ordering.owed(handle));
  }

  private isIdle({ instance }: InstanceHandle, due: number): boolean {
    return instance.settled && due <= instance.certified;
  }

  private watchOf(handle: InstanceHandle, due: number): CommitWatch | undefined {
    let watch = this.watches.get(handle);
    if (!watch && !this.isIdle(handle, due)) this.watches.set(handle, (watch = new CommitWatch()));
    return watch;
  }

  /** The instance waits for a checkpoint or for execution, which is not its leader's fault. */
  private isHeldUp({ id, instance }: InstanceHandle): boolean {
    const ahead = instance.certified >= this.progress.position(id) + this.env.rules.window;
    return instance.settled && (instance.windowShut || ahead);
  }

  /** True if another slot is now the oldest that is awaited. */
  private stamp({ stamps }: CommitWatch, { instance }: InstanceHandle, due: number): boolean {
    const { sinceMs } = stamps;
    stamps.update(due, instance.certified, this.env.clock.nowMs());
    return stamps.sinceMs !== sinceMs;
  }

  private rate(watch: CommitWatch, handle: InstanceHandle): void {
    const { env, ordering, monitor } = this;
    const leads = handle === ordering.orderHandle;
    // With instances to order, the primary is judged by how soon it orders them (D8, censorship).
    if (leads && ordering.handles.length > 1) return;
    const { sinceMs } = watch.stamps;
    const owed = sinceMs === undefined ? undefined : { sinceMs };
    const duty = {
      owed,
      trips: monitor.yardstick.commitTrips,
      weight: this.isHeldUp(handle) ? 0 : 1,
    };
    if (leads) {
      monitor.rate(watch, handle, {
        ...duty,
        waitMs: COLLECT_MS + env.delay.executionMs,
        bytes: bytesOf(handle),
      });
    } else if (
      monitor.isLate(watch, handle, { ...duty, waitMs: COLLECT_MS + env.delay.queueingMs })
    ) {
      ordering.onLate?.(handle);
    }
  }

  private time(watch: CommitWatch, handle: InstanceHandle, due: number): void {
    const { ordering } = this;
    const { instance } = handle;
    const { settled, certified } = instance;
    const owed = ordering.owed(handle);
    if (!watch.goal || certified >= watch.goal.position) {
      watch.goal = { position: certified + 1, strict: false };
    }
    // All else waits for the owed slots, so a late leader has one timeout for them together.
    if (!watch.goal.strict && owed > certified && ordering.onProbation(handle)) {
      Object.assign(watch.goal, { position: owed, strict: true });
    }
    // A slot that is not owed keeps only its own clients waiting, so it gets time for any size.
    const size = instance.accepted(certified + 1)?.size;
    const bytes = handle === ordering.orderHandle ? (size ?? 0) : (size ?? PAYLOAD_BYTES_MAX);
    const alarm = this.monitor.time(watch, handle, {
      awaited: settled ? watch.goal : UNSETTLED,
      paused: this.isHeldUp(handle),
      bytes: owed > certified ? undefined : bytes,
    });
    if (alarm === "half" && settled) this.ask(handle, due);
    if (alarm === "expired") handle.sendProofToAll(due);
  }

  /**
   * The slot may have been committed without this replica, or its leader may not know it is owed.
   */
  private ask(handle: InstanceHandle, position: number): void {
    this.asked = nextPeer(this.env, this.asked);
    const value = { instances: [handle.id], positions: [position] };
    for (const peer of new Set([handle.presentLeader, this.asked])) {
      if (peer !== this.env.id) this.env.network.send(peer, { body: { $case: "ask", value } });
    }
  }
}

/** The size of the slots that are accepted and not committed. */
function bytesOf({ instance }: InstanceHandle): number {
  let bytes = 0;
  for (let position = instance.certified + 1; position <= instance.tip; position++) {
    bytes += instance.accepted(position)?.size ?? 0;
  }
  return bytes;
}
