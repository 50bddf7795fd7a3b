import { defined } from "../../../formats/assert.js";
import { equalBytes } from "../../../formats/bytes.js";
import { decode } from "../../../formats/codec.js";
import { Order } from "../../../formats/generated/entry.js";
import { ORDER_ASSIGNS_MAX } from "../../../formats/limits.js";
import type { Stored } from "../../chain.js";
import type { Lane } from "../../consensus/handle.js";
import type { Env } from "../../env.js";
import type { Cursors } from "../../progress.js";
import type { BlockPlan, Reference } from "../ordering.js";

interface Page extends BlockPlan {
  readonly digest: Uint8Array;
}

const ORDER_READS_MAX = 65_536;

/**
 * D1: what the ordering instance's log means. It reads the entries after the last executed one,
 * committed or not, as far as the window, and keeps how far they order each instance.
 */
export class OrderBook {
  /** The position of the last entry read. */
  top = 0;
  /** Entries up to here were committed when last compared with the log. */
  private firm = 0;
  private readonly pages = new Map<number, Page>();
  private orderedUpTo: number[] = [];
  private firmlyOrderedUpTo: number[] = [];

  constructor(
    private readonly env: Env,
    private readonly lanes: readonly Lane[],
    private readonly orderLane: Lane,
    private readonly cursors: Cursors,
    private readonly onUnordered: (lane: Lane) => void,
  ) {}

  reset(): void {
    this.pages.clear();
    this.top = this.firm = this.cursors.position(this.orderLane.id);
    this.orderedUpTo = this.cursors.all().map((point) => point.position);
    this.firmlyOrderedUpTo = [...this.orderedUpTo];
  }

  /** `next[k]` − 1. */
  ordered(lane: Lane): number {
    return this.orderedUpTo[lane.id] ?? 0;
  }

  /** The same, by committed entries alone. */
  firmlyOrdered(lane: Lane): number {
    return this.firmlyOrderedUpTo[lane.id] ?? 0;
  }

  plan(height: number): BlockPlan | undefined {
    this.pages.delete(height - 1);
    this.refresh();
    return height <= this.firm ? this.pages.get(height) : undefined;
  }

  /** Follows the log, which may have grown, or lost uncommitted entries in a view change. */
  refresh(): void {
    const { chain } = this.orderLane;
    for (let position = this.firm + 1; position <= this.top; position++) {
      if (!equalBytes(this.pages.get(position)?.digest, this.entry(position)?.digest))
        this.unread(position);
    }
    const limit = this.cursors.position(this.orderLane.id) + this.env.rules.window;
    for (let entry; this.top < limit && (entry = this.entry(this.top + 1));) {
      const plan = this.read(chain.read(entry));
      for (const { lane, position } of plan.slots) this.orderedUpTo[lane.id] = position;
      this.pages.set(++this.top, { digest: entry.digest, ...plan });
    }
    while (this.firm < Math.min(this.top, chain.committed)) {
      const { slots } = defined(this.pages.get(++this.firm), "a read entry");
      for (const { lane, position } of slots) this.firmlyOrderedUpTo[lane.id] = position;
    }
  }

  /**
   * What a payload would mean as the next entry. Any bytes are accepted. A reference counts only if
   * it names its instance's next slot, and at most P of one instance count.
   */
  read(payload: Uint8Array): BlockPlan {
    const order = decode(Order, payload, ORDER_READS_MAX);
    const counted = new Map<number, number>();
    const slots: Reference[] = [];
    for (const [i, id] of order?.instances.entries() ?? []) {
      const lane = this.lanes[id];
      const count = counted.get(id) ?? 0;
      if (!lane || lane === this.orderLane || count >= this.env.rules.pipelineDepth) continue;
      const position = this.ordered(lane) + count + 1;
      if (order?.positions[i] !== position) continue;
      counted.set(id, count + 1);
      slots.push({ lane, position });
    }
    return { slots, assigns: order?.assigns.slice(0, ORDER_ASSIGNS_MAX) ?? [] };
  }

  private entry(position: number): Stored | undefined {
    const { chain, instance } = this.orderLane;
    if (position <= chain.committed) return chain.at(position);
    return position <= instance.tip ? instance.accepted(position) : undefined;
  }

  private unread(from: number): void {
    for (; this.top >= from; this.top--) {
      for (const { lane, position } of defined(
        this.pages.get(this.top),
        "a read entry",
      ).slots.toReversed()) {
        this.orderedUpTo[lane.id] = position - 1;
        this.onUnordered(lane);
      }
      this.pages.delete(this.top);
    }
  }
}
