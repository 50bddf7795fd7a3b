import { defined } from "../../formats/assert.js";
import type { InstanceHandle } from "../consensus/instance.js";
import type { BlockPlan } from "../rules/entries.js";
import { Batcher } from "./batcher.js";
import { IdleBlocks } from "./idle-blocks.js";
import type { Ordering, OrderingParts, OrderingType } from "./ordering.js";

export const singlePrimary: OrderingType = {
  leader: (replicas, _, view) => view % replicas,
  create: (parts) => new SinglePrimary(parts),
};

/** The classic arrangement: one instance, whose leader batches every client's requests. */
class SinglePrimary implements Ordering {
  readonly assignsSessions = false;
  readonly handles: readonly InstanceHandle[];
  readonly orderHandle: InstanceHandle;
  private readonly batcher: Batcher;
  private readonly idleBlocks: IdleBlocks;
  private windowShut = false;

  constructor(private readonly parts: OrderingParts) {
    this.handles = parts.handles;
    this.orderHandle = defined(parts.handles[0], "the instance");
    this.batcher = new Batcher(parts, this.orderHandle);
    this.idleBlocks = new IdleBlocks(parts, this.orderHandle);
  }

  get ready(): number {
    return this.orderHandle.chain.committed;
  }

  get awaited(): InstanceHandle {
    return this.orderHandle;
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

  plan(position: number): BlockPlan | undefined {
    const { id, chain } = this.orderHandle;
    if (position > chain.committed) return undefined;
    return { assigns: [], slots: [{ instance: id, position }] };
  }

  onProposal(handle: InstanceHandle, position: number): "vote" | "wait" {
    const { progress, env } = this.parts;
    this.windowShut = position > progress.position(handle.id) + env.rules.window;
    return this.windowShut ? "wait" : "vote";
  }

  onExecuted(handle: InstanceHandle): void {
    if (this.windowShut) handle.changed();
  }

  advance(): void {
    this.batcher.advance();
    this.idleBlocks.advance();
  }
}
