import { defined } from "../../formats/assert.js";
import type { Lane } from "../consensus/handle.js";
import { Batcher } from "./batcher.js";
import type { BlockPlan, Ordering, OrderingParts, OrderingType } from "./ordering.js";

export const singlePrimary: OrderingType = {
  instances: () => 1,
  leader: (replicas, _, view) => view % replicas,
  create: (parts) => new SinglePrimary(parts),
};

/** The classic arrangement: one instance, whose leader batches every client's requests. */
class SinglePrimary implements Ordering {
  readonly assignsSessions = false;
  readonly lanes: readonly Lane[];
  readonly orderLane: Lane;
  private readonly batcher: Batcher;
  private windowShut = false;

  constructor(private readonly parts: OrderingParts) {
    this.lanes = parts.lanes;
    this.orderLane = defined(parts.lanes[0], "the instance");
    this.batcher = new Batcher(parts.env, this.orderLane, parts.cursors, parts.mempool);
  }

  laneOf(): Lane {
    return this.orderLane;
  }

  admitterOf(lane: Lane): number {
    return lane.presentLeader;
  }

  collectorOf(lane: Lane): number {
    return lane.presentLeader;
  }

  owed(): number {
    return 0;
  }

  onProbation(): boolean {
    return false;
  }

  mayVote(lane: Lane, position: number): boolean {
    this.windowShut = position > this.parts.cursors.position(lane.id) + this.parts.env.rules.window;
    return !this.windowShut;
  }

  plan(height: number): BlockPlan | undefined {
    const lane = this.orderLane;
    return height <= lane.chain.committed
      ? { assigns: [], slots: [{ lane, position: height }] }
      : undefined;
  }

  onExecuted(lane: Lane): void {
    if (this.windowShut) lane.changed();
  }

  advance(): void {
    this.batcher.advance();
  }
}
