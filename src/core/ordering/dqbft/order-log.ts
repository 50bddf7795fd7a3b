import { defined } from "../../../formats/assert.js";
import { equalBytes } from "../../../formats/bytes.js";
import type { Stored } from "../../chain.js";
import type { InstanceHandle } from "../../consensus/instance.js";
import type { Env } from "../../env.js";
import type { Progress } from "../../progress.js";
import type { BlockPlan } from "../../rules/entries.js";

interface OrderEntry extends BlockPlan {
  readonly digest: Uint8Array;
}

/**
 * D1 (the order): what the ordering instance's log means. It reads the entries after the last
 * executed one, committed or not, as far as the window, and keeps how far they order each instance.
 */
export class OrderLog {
  /** The position of the last entry read. */
  top = 0;
  /** Up to here, entries are committed, and so are the slots that they order. */
  ready = 0;
  /** Entries up to here were committed when last compared with the log. */
  private committed = 0;
  private readonly entries = new Map<number, OrderEntry>();
  private orderedUpTo: number[] = [];
  private committedUpTo: number[] = [];
  private readyUpTo: number[] = [];

  constructor(
    private readonly env: Env,
    private readonly orderHandle: InstanceHandle,
    private readonly progress: Progress,
    private readonly onUnordered: (instance: number) => void,
  ) {}

  reset(): void {
    this.entries.clear();
    this.top = this.ready = this.committed = this.progress.position(this.orderHandle.id);
    this.orderedUpTo = this.progress.head.cursors.map(({ position }) => position);
    this.committedUpTo = [...this.orderedUpTo];
    this.readyUpTo = [...this.orderedUpTo];
  }

  /** `next[k]` − 1. */
  ordered(handle: InstanceHandle): number {
    return this.orderedUpTo[handle.id] ?? 0;
  }

  /** The same, by committed entries alone. */
  orderedByCommitted(handle: InstanceHandle): number {
    return this.committedUpTo[handle.id] ?? 0;
  }

  /** The same, by ready entries alone. */
  orderedByReady(handle: InstanceHandle): number {
    return this.readyUpTo[handle.id] ?? 0;
  }

  /** Moves `ready` on. Gives the instance whose uncommitted slot stops it, if one does. */
  advanceReady(handles: readonly InstanceHandle[]): InstanceHandle | undefined {
    for (; this.ready < this.committed; this.ready++) {
      const { slots } = defined(this.entries.get(this.ready + 1), "a read entry");
      for (const { instance, position } of slots) {
        const handle = defined(handles[instance], "an ordered instance");
        if (position > handle.chain.committed) return handle;
      }
      for (const { instance, position } of slots) this.readyUpTo[instance] = position;
    }
    return undefined;
  }

  /** The meaning of an entry that has been read and is committed. */
  plan(position: number): BlockPlan | undefined {
    return position <= this.committed ? this.entries.get(position) : undefined;
  }

  onExecuted(): void {
    const position = this.progress.position(this.orderHandle.id);
    if (position > this.ready) {
      this.ready = position;
      for (const slot of this.entries.get(position)?.slots ?? [])
        this.readyUpTo[slot.instance] = slot.position;
    }
    this.entries.delete(position);
  }

  /** Follows the log, which may have grown, or lost uncommitted entries in a view change. */
  refresh(): void {
    const { chain } = this.orderHandle;
    for (let position = this.committed + 1; position <= this.top; position++) {
      if (!equalBytes(this.entries.get(position)?.digest, this.entry(position)?.digest))
        this.unread(position);
    }
    const limit = this.progress.position(this.orderHandle.id) + this.env.rules.window;
    for (let entry; this.top < limit && (entry = this.entry(this.top + 1));) {
      const plan = this.read(chain.read(entry));
      for (const { instance, position } of plan.slots) this.orderedUpTo[instance] = position;
      this.entries.set(++this.top, { digest: entry.digest, ...plan });
    }
    while (this.committed < Math.min(this.top, chain.committed)) {
      const { slots } = defined(this.entries.get(++this.committed), "a read entry");
      for (const { instance, position } of slots) this.committedUpTo[instance] = position;
    }
  }

  /** What a payload would mean as the next entry. */
  read(payload: Uint8Array): BlockPlan {
    return this.env.blockRules.parseOrder(payload, (instance) => this.orderedUpTo[instance] ?? 0);
  }

  private entry(position: number): Stored | undefined {
    const { chain, instance } = this.orderHandle;
    if (position <= chain.committed) return chain.at(position);
    return position <= instance.tip ? instance.accepted(position) : undefined;
  }

  private unread(from: number): void {
    for (; this.top >= from; this.top--) {
      for (const { instance, position } of defined(
        this.entries.get(this.top),
        "a read entry",
      ).slots.toReversed()) {
        this.orderedUpTo[instance] = position - 1;
        this.onUnordered(instance);
      }
      this.entries.delete(this.top);
    }
  }
}
