import type { InstanceHandle } from "../consensus/handle.js";
import type { Env } from "../env.js";
import type { Ordering } from "../ordering/ordering.js";
import type { Cursors } from "../progress.js";
import { nextPeer } from "../sync/fetcher.js";
import type { Pacemaker } from "./pacemaker.js";
import { Stopwatch } from "./stopwatch.js";

const UNSETTLED = -1;

/** Shows every peer the slots of an instance up to `position`, so that they time its leader too. */
export function sendProofToAll(handle: InstanceHandle, position: number): void {
  for (let peer = 0; peer < handle.env.replicas; peer++) {
    if (peer !== handle.env.id) handle.instance.sendProof(peer, position);
  }
}

/**
 * Times each instance that has a view to start, or a proposed or owed slot to commit (R10, D2). An
 * instance with nothing to do is never timed, so an idle dead owner costs nothing (D9).
 */
export class ProgressTimers {
  private readonly watches = new Map<number, Stopwatch>();
  private asked: number;

  constructor(
    private readonly env: Env,
    private readonly ordering: Ordering,
    private readonly cursors: Cursors,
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
        this.watches.delete(handle.id);
        continue;
      }
      const watch = this.watches.get(handle.id) ?? new Stopwatch();
      this.watches.set(handle.id, watch);
      const aheadOfExecution =
        certified >= this.cursors.position(handle.id) + this.env.rules.window;
      const paused = settled && (windowShut || aheadOfExecution);
      const alarm = this.pacemaker.time(watch, handle, settled ? certified : UNSETTLED, paused);
      if (alarm === "half" && settled) this.ask(handle, due);
      if (alarm === "expired") sendProofToAll(handle, due);
    }
  }

  /** The slot may have been committed without this replica, or its leader may not know it is owed. */
  private ask(handle: InstanceHandle, position: number): void {
    this.asked = nextPeer(this.env, this.asked);
    const value = { instances: [handle.id], positions: [position] };
    for (const peer of new Set([handle.presentLeader, this.asked])) {
      if (peer !== this.env.id) this.env.network.send(peer, { body: { $case: "ask", value } });
    }
  }
}
