import { encode } from "../../../formats/codec.js";
import { Order } from "../../../formats/generated/entry.js";
import { ORDER_ASSIGNS_MAX } from "../../../formats/limits.js";
import type { Lane } from "../../consensus/handle.js";
import { Linger } from "../linger.js";
import { leaderWindow, type OrderingParts } from "../ordering.js";
import type { OrderBook } from "./order-log.js";
import type { Probation } from "./probation.js";

/** The ordering primary's work. Each entry serves every instance that waits, so none is starved. */
export class Primary {
  /** Instances that may have slots to order. */
  private readonly candidates = new Set<Lane>();
  private readonly linger: Linger;
  /** Coordinators that take turns could share entries, though no entry so far has named two. */
  private lastInstances: readonly number[] = [];
  /** The proposal that is being timed until it has been executed. */
  private timed: { position: number; proposedMs: number } | undefined;

  constructor(
    private readonly parts: OrderingParts,
    private readonly orderLane: Lane,
    private readonly book: OrderBook,
    private readonly probation: Probation,
  ) {
    this.linger = new Linger(parts.env);
  }

  consider(lane: Lane): void {
    if (this.probation.orderable(lane) > this.book.ordered(lane)) this.candidates.add(lane);
  }

  advance(): void {
    const { env, cursors, assigns } = this.parts;
    const { orderLane, book } = this;
    const { instance } = orderLane;
    const executed = cursors.position(orderLane.id);
    if (this.timed && this.timed.position <= executed) {
      this.linger.onExecuted(env.clock.nowMs() - this.timed.proposedMs);
      this.timed = undefined;
    }
    while ((this.candidates.size > 0 || assigns.size > 0) && instance.canPropose()) {
      book.refresh();
      if (instance.tip !== book.top || book.top >= executed + leaderWindow(env)) return;
      if (!this.linger.over(instance.tip > executed)) return;
      const { instances, positions } = this.references();
      const order = {
        instances,
        positions,
        assigns: assigns.take(instance.view, ORDER_ASSIGNS_MAX),
      };
      if (order.instances.length + order.assigns.length === 0) return;
      orderLane.propose(encode(Order, order));
      this.linger.onProposed(new Set([...this.lastInstances, ...instances]).size);
      this.lastInstances = instances;
      this.timed ??= { position: instance.tip, proposedMs: env.clock.nowMs() };
    }
  }

  private references(): Pick<Order, "instances" | "positions"> {
    const instances: number[] = [];
    const positions: number[] = [];
    for (const lane of this.candidates) {
      const ordered = this.book.ordered(lane);
      const orderable = this.probation.orderable(lane);
      const last = Math.min(orderable, ordered + this.parts.env.rules.pipelineDepth);
      for (let position = ordered + 1; position <= last; position++) {
        instances.push(lane.id);
        positions.push(position);
      }
      if (last === orderable) this.candidates.delete(lane);
    }
    return { instances, positions };
  }
}
