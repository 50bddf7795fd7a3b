import type { InstanceHandle } from "../consensus/instance.js";
import type { Env } from "../env.js";
import type { Progress } from "../progress.js";
import { nextPeer } from "../sync/next-peer.js";
import type { Pacemaker } from "./pacemaker.js";
import { Stopwatch } from "./stopwatch.js";

const UNSETTLED = -1;

/** What the order needs of its instances. */
export interface Obligations {
  readonly handles: readonly InstanceHandle[];
  /** The highest slot that the order needs an instance to decide. */
  owed(handle: InstanceHandle): number;
}

/**
 * R10 (Timers) and D2 (owed slots): times each instance that has a view to start, or a proposed or
 * owed slot to commit. An instance with nothing to do is never timed, so an idle dead owner costs
 * nothing (D9, dead replicas).
 */
export class ProgressTimers {
  private readonly stopwatches = new Map<number, Stopwatch>();
  private asked: number;

  constructor(
    private readonly env: Env<"network">,
    private readonly ordering: Obligations,
    private readonly progress: Progress,
    private readonly pacemaker: Pacemaker,
  ) {
    this.asked = env.id;
  }

  tick(): void {
    for (const handle of this.ordering.handles) {
      const { settled, certified, announced, view, tip, windowShut } = handle.instance;
      const due = Math.max(
        tip,
        this.ordering.owed(handle),
        announced.view === view ? announced.position : 0,
      );
      if (settled && due <= certified) {
        this.stopwatches.delete(handle.id);
        continue;
      }
      const stopwatch = this.stopwatches.get(handle.id) ?? new Stopwatch();
      this.stopwatches.set(handle.id, stopwatch);
      const aheadOfExecution =
        certified >= this.progress.position(handle.id) + this.env.rules.window;
      const paused = settled && (windowShut || aheadOfExecution);
      const alarm = this.pacemaker.time(stopwatch, handle, settled ? certified : UNSETTLED, paused);
      if (alarm === "half" && settled) this.ask(handle, due);
      if (alarm === "expired") handle.sendProofToAll(due);
    }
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
