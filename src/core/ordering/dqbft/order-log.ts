import { defined } from "../../../formats/assert.js";
import { equalBytes } from "../../../formats/bytes.js";
import { decode } from "../../../formats/codec.js";
import { Order } from "../../../formats/generated/entry.js";
import { ORDER_ASSIGNS_MAX } from "../../../formats/limits.js";
import type { Stored } from "../../chain.js";
import type { InstanceHandle } from "../../consensus/handle.js";
import type { Env } from "../../env.js";
import type { Cursors } from "../../progress.js";
import type { BlockPlan, Reference } from "../ordering.js";

interface OrderEntry extends BlockPlan {
  readonly digest: Uint8Array;
}

const ORDER_READS_MAX = 65_536;

/**
 * D1: what the ordering instance's log means. It reads the entries after the last executed one,
 * committed or not, as far as the window, and keeps how far they order each instance.
 */
export class OrderLog {
  /** The position of the last entry read. */
  top = 0;
  /** Entries up to here were committed when last compared with the log. */
  private committed = 0;
  private readonly entries = new Map<number, OrderEntry>();
  private orderedUpTo: number[] = [];
  private committedOrderUpTo: number[] = [];

  constructor(
    private readonly env: Env,
    private readonly handles: readonly InstanceHandle[],
    private readonly orderHandle: InstanceHandle,
    private readonly cursors: Cursors,
    private readonly onUnordered: (handle: InstanceHandle) => void,
  ) {}

  reset(): void {
    this.entries.clear();
    this.top = this.committed = this.cursors.position(this.orderHandle.id);
    this.orderedUpTo = this.cursors.all().map((point) => point.position);
    this.committedOrderUpTo = [...this.orderedUpTo];
  }

  /** `next[k]` − 1. */
  ordered(handle: InstanceHandle): number {
    return this.orderedUpTo[handle.id] ?? 0;
  }

  /** The same, by committed entries alone. */
  committedOrder(handle: InstanceHandle): number {
    return this.committedOrderUpTo[handle.id] ?? 0;
  }

  plan(height: number): BlockPlan | undefined {
    this.entries.delete(height - 1);
    this.refresh();
    return height <= this.committed ? this.entries.get(height) : undefined;
  }

  /** Follows the log, which may have grown, or lost uncommitted entries in a view change. */
  refresh(): void {
    const { chain } = this.orderHandle;
    for (let position = this.committed + 1; position <= this.top; position++) {
      if (!equalBytes(this.entries.get(position)?.digest, this.entry(position)?.digest))
        this.unread(position);
    }
    const limit = this.cursors.position(this.orderHandle.id) + this.env.rules.window;
    for (let entry; this.top < limit && (entry = this.entry(this.top + 1));) {
      const plan = this.read(chain.read(entry));
      for (const { handle, position } of plan.slots) this.orderedUpTo[handle.id] = position;
      this.entries.set(++this.top, { digest: entry.digest, ...plan });
    }
    while (this.committed < Math.min(this.top, chain.committed)) {
      const { slots } = defined(this.entries.get(++this.committed), "a read entry");
      for (const { handle, position } of slots) this.committedOrderUpTo[handle.id] = position;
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
      const handle = this.handles[id];
      const count = counted.get(id) ?? 0;
      if (!handle || handle === this.orderHandle || count >= this.env.rules.pipelineDepth) continue;
      const position = this.ordered(handle) + count + 1;
      if (order?.positions[i] !== position) continue;
      counted.set(id, count + 1);
      slots.push({ handle, position });
    }
    return { slots, assigns: order?.assigns.slice(0, ORDER_ASSIGNS_MAX) ?? [] };
  }

  private entry(position: number): Stored | undefined {
    const { chain, instance } = this.orderHandle;
    if (position <= chain.committed) return chain.at(position);
    return position <= instance.tip ? instance.accepted(position) : undefined;
  }

  private unread(from: number): void {
    for (; this.top >= from; this.top--) {
      for (const { handle, position } of defined(
        this.entries.get(this.top),
        "a read entry",
      ).slots.toReversed()) {
        this.orderedUpTo[handle.id] = position - 1;
        this.onUnordered(handle);
      }
      this.entries.delete(this.top);
    }
  }
}
