import { defined } from "../../formats/assert.js";
import type { InstanceHandle } from "../consensus/handle.js";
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
  readonly handles: readonly InstanceHandle[];
  readonly orderHandle: InstanceHandle;
  private readonly batcher: Batcher;
  private windowShut = false;

  constructor(private readonly parts: OrderingParts) {
    this.handles = parts.handles;
    this.orderHandle = defined(parts.handles[0], "the instance");
    this.batcher = new Batcher(parts.env, this.orderHandle, parts.cursors, parts.mempool);
  }

  handleOf(): InstanceHandle {
    return this.orderHandle;
  }

  admitterOf(handle: InstanceHandle): number {
    return handle.presentLeader;
  }

  collectorOf(handle: InstanceHandle): number {
    return handle.presentLeader;
  }

  owed(): number {
    return 0;
  }

  onProbation(): boolean {
    return false;
  }

  mayVote(handle: InstanceHandle, position: number): boolean {
    this.windowShut =
      position > this.parts.cursors.position(handle.id) + this.parts.env.rules.window;
    return !this.windowShut;
  }

  plan(height: number): BlockPlan | undefined {
    const handle = this.orderHandle;
    return height <= handle.chain.committed
      ? { assigns: [], slots: [{ handle, position: height }] }
      : undefined;
  }

  onExecuted(handle: InstanceHandle): void {
    if (this.windowShut) handle.changed();
  }

  advance(): void {
    this.batcher.advance();
  }
}
