import { defined } from "../../../formats/assert.js";
import type { InstanceHandle } from "../../consensus/instance.js";
import type { OrderingParts } from "../ordering.js";
import type { OrderLog } from "./order-log.js";
import type { Probation } from "./probation.js";

const ASK_TICKS = 2;

/**
 * D3 (grounds): a follower votes for an O-entry only once it has seen grounds for each of its
 * references.
 */
export class ReferencePolicy {
  /** The slots that the refused proposal waits for, by instance. */
  private readonly unproven = new Map<InstanceHandle, number>();
  private view = 0;
  private position = 0;
  private waitedTicks = 0;

  constructor(
    private readonly parts: OrderingParts,
    private readonly orderHandle: InstanceHandle,
    private readonly log: OrderLog,
    private readonly probation: Probation,
  ) {}

  onProposal(position: number, payload: Uint8Array): "vote" | "wait" {
    this.log.refresh();
    if (position !== this.log.top + 1) return "wait";
    if (!this.waiting || position !== this.position) this.waitedTicks = 0;
    this.view = this.orderHandle.instance.view;
    this.position = position;
    this.unproven.clear();
    for (const { instance, position: slot } of this.log.read(payload).slots) {
      const handle = defined(this.parts.handles[instance], "an ordered instance");
      if (slot > this.probation.acceptable(handle)) this.unproven.set(handle, slot);
    }
    return this.unproven.size === 0 ? "vote" : "wait";
  }

  /**
   * A slot with a real header that the refused proposal names. Its leader must decide it (D2, owed
   * slots).
   */
  wanted(handle: InstanceHandle): number {
    const position = this.waiting ? (this.unproven.get(handle) ?? 0) : 0;
    return Math.min(position, handle.instance.announced.position);
  }

  onChanged(handle: InstanceHandle): void {
    const position = this.unproven.get(handle);
    if (position === undefined || position > this.probation.acceptable(handle)) return;
    this.unproven.delete(handle);
    if (this.unproven.size === 0) this.orderHandle.changed();
  }

  /** The primary supplies grounds on request, which costs nothing while owners are honest. */
  tick(): void {
    if (!this.waiting) return this.unproven.clear();
    const primary = this.orderHandle.presentLeader;
    if (++this.waitedTicks % ASK_TICKS !== 0 || primary === this.parts.env.id) return;
    const handles = [...this.unproven.keys()];
    this.parts.env.count(
      handles.some((handle) => this.probation.applies(handle))
        ? "probation-wait"
        : "reference-asked",
    );
    const value = {
      instances: handles.map((handle) => handle.id),
      positions: [...this.unproven.values()],
    };
    this.parts.env.network.send(primary, { body: { $case: "ask", value } });
  }

  private get waiting(): boolean {
    const { view, tip } = this.orderHandle.instance;
    return this.unproven.size > 0 && view === this.view && tip < this.position;
  }
}
