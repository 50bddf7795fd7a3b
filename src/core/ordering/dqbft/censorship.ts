import type { Lane } from "../../consensus/handle.js";
import { vouchToAll } from "../../pacemaker/progress-timers.js";
import { Stopwatch } from "../../pacemaker/stopwatch.js";
import { leaderWindow, type OrderingParts } from "../ordering.js";
import type { OrderBook } from "./order-log.js";

/** D8: times the oldest committed but unordered slot of each instance against the primary. */
export class CensorshipTimers {
  private readonly watches = new Map<Lane, Stopwatch>();

  constructor(
    private readonly parts: OrderingParts,
    private readonly orderLane: Lane,
    private readonly book: OrderBook,
  ) {}

  tick(): void {
    const { env, lanes, cursors, pacemaker } = this.parts;
    const { orderLane, book } = this;
    const { settled, certified, windowShut } = orderLane.instance;
    const executionLags = book.top >= cursors.position(orderLane.id) + leaderWindow(env);
    const paused =
      !settled || windowShut || executionLags || certified > book.top + env.rules.window;
    for (const lane of lanes) {
      const oldest = book.firmlyOrdered(lane) + 1;
      if (lane === orderLane || oldest > lane.chain.committed) {
        this.watches.delete(lane);
        continue;
      }
      const watch = this.watches.get(lane) ?? new Stopwatch();
      this.watches.set(lane, watch);
      // A proposal only pauses the watch. Without ThreshSign, it may be for this replica alone.
      const proposed = book.ordered(lane) >= oldest;
      const alarm = pacemaker.time(watch, orderLane, oldest, paused || proposed, book.top);
      if (alarm === "expired") {
        env.count("censorship-wish", lane.id);
        vouchToAll(lane, lane.chain.committed);
      } else if (alarm === "half" && orderLane.presentLeader !== env.id) {
        // The owner may have kept the slot from a correct primary.
        env.count("censorship-warning", lane.id);
        lane.instance.vouch(orderLane.presentLeader, lane.chain.committed);
      }
    }
  }
}
