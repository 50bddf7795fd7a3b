import type { InstanceHandle } from "../../consensus/handle.js";
import { sendProofToAll } from "../../pacemaker/progress-timers.js";
import { Stopwatch } from "../../pacemaker/stopwatch.js";
import { leaderWindow, type OrderingParts } from "../ordering.js";
import type { OrderLog } from "./order-log.js";

/** D8: times the oldest committed but unordered slot of each instance against the primary. */
export class CensorshipTimers {
  private readonly watches = new Map<InstanceHandle, Stopwatch>();

  constructor(
    private readonly parts: OrderingParts,
    private readonly orderHandle: InstanceHandle,
    private readonly log: OrderLog,
  ) {}

  tick(): void {
    const { env, handles, cursors, pacemaker } = this.parts;
    const { orderHandle, log } = this;
    const { settled, certified, windowShut } = orderHandle.instance;
    const executionLags = log.top >= cursors.position(orderHandle.id) + leaderWindow(env);
    const paused =
      !settled || windowShut || executionLags || certified > log.top + env.rules.window;
    for (const handle of handles) {
      const oldest = log.committedOrder(handle) + 1;
      if (handle === orderHandle || oldest > handle.chain.committed) {
        this.watches.delete(handle);
        continue;
      }
      const watch = this.watches.get(handle) ?? new Stopwatch();
      this.watches.set(handle, watch);
      // A proposal only pauses the watch. Without ThreshSign, it may be for this replica alone.
      const proposed = log.ordered(handle) >= oldest;
      const alarm = pacemaker.time(watch, orderHandle, oldest, paused || proposed, log.top);
      if (alarm === "expired") {
        env.count("censorship-wish", handle.id);
        sendProofToAll(handle, handle.chain.committed);
      } else if (alarm === "half" && orderHandle.presentLeader !== env.id) {
        // The owner may have kept the slot from a correct primary.
        env.count("censorship-warning", handle.id);
        handle.instance.sendProof(orderHandle.presentLeader, handle.chain.committed);
      }
    }
  }
}
