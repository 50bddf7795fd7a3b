import type { InstanceHandle } from "../../consensus/instance.js";
import { Stopwatch } from "../../pacemaker/stopwatch.js";
import { leaderWindow, type OrderingParts } from "../ordering.js";
import type { OrderLog } from "./order-log.js";

/**
 * D8 (censorship): times the oldest committed but unordered slot of each instance against the
 * primary.
 */
export class CensorshipTimers {
  private readonly stopwatches = new Map<InstanceHandle, Stopwatch>();

  constructor(
    private readonly parts: OrderingParts,
    private readonly orderHandle: InstanceHandle,
    private readonly log: OrderLog,
  ) {}

  tick(): void {
    const { env, handles, progress, pacemaker } = this.parts;
    const { orderHandle, log } = this;
    const { settled, certified, windowShut } = orderHandle.instance;
    const executionLags = log.top >= progress.position(orderHandle.id) + leaderWindow(env);
    const paused =
      !settled || windowShut || executionLags || certified > log.top + env.rules.window;
    for (const handle of handles) {
      const oldest = log.orderedByCommitted(handle) + 1;
      if (handle === orderHandle || oldest > handle.chain.committed) {
        this.stopwatches.delete(handle);
        continue;
      }
      const stopwatch = this.stopwatches.get(handle) ?? new Stopwatch();
      this.stopwatches.set(handle, stopwatch);
      // A proposal only pauses the stopwatch. Without ThreshSign, it may be for this replica alone.
      const proposed = log.ordered(handle) >= oldest;
      const alarm = pacemaker.time(stopwatch, orderHandle, oldest, paused || proposed, log.top);
      if (alarm === "expired") {
        env.count("censorship-wish", handle.id);
        handle.sendProofToAll(handle.chain.committed);
      } else if (alarm === "half" && orderHandle.presentLeader !== env.id) {
        // The owner may have kept the slot from a correct primary.
        env.count("censorship-warning", handle.id);
        handle.instance.sendProof(orderHandle.presentLeader, handle.chain.committed);
      }
    }
  }
}
