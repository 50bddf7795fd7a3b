import type { Lane } from "../../consensus/handle.js";
import type { Env } from "../../env.js";
import type { OrderBook } from "./order-log.js";
import type { Probation } from "./probation.js";

const ASK_TICKS = 2;

/** D3: a follower votes for an O-entry only once it has seen grounds for each of its references. */
export class ReferencePolicy {
  /** The slots that the refused proposal waits for, by instance. */
  private readonly unproven = new Map<Lane, number>();
  private view = 0;
  private position = 0;
  private waitedTicks = 0;

  constructor(
    private readonly env: Env,
    private readonly orderLane: Lane,
    private readonly book: OrderBook,
    private readonly probation: Probation,
  ) {}

  mayVote(position: number, payload: Uint8Array): boolean {
    this.book.refresh();
    if (position !== this.book.top + 1) return false;
    if (!this.waiting || position !== this.position) this.waitedTicks = 0;
    this.view = this.orderLane.instance.view;
    this.position = position;
    this.unproven.clear();
    for (const { lane, position: slot } of this.book.read(payload).slots) {
      if (slot > this.probation.acceptable(lane)) this.unproven.set(lane, slot);
    }
    return this.unproven.size === 0;
  }

  /** A slot with a real header that the refused proposal names. Its leader must decide it (D2). */
  wanted(lane: Lane): number {
    const position = this.waiting ? (this.unproven.get(lane) ?? 0) : 0;
    return Math.min(position, lane.instance.announced.position);
  }

  onChanged(lane: Lane): void {
    const position = this.unproven.get(lane);
    if (position === undefined || position > this.probation.acceptable(lane)) return;
    this.unproven.delete(lane);
    if (this.unproven.size === 0) this.orderLane.changed();
  }

  /** The primary supplies grounds on request, which costs nothing while owners are honest. */
  tick(): void {
    if (!this.waiting) return this.unproven.clear();
    const primary = this.orderLane.presentLeader;
    if (++this.waitedTicks % ASK_TICKS !== 0 || primary === this.env.id) return;
    const lanes = [...this.unproven.keys()];
    this.env.count(
      lanes.some((lane) => this.probation.applies(lane)) ? "probation-wait" : "reference-asked",
    );
    const value = {
      instances: lanes.map((lane) => lane.id),
      positions: [...this.unproven.values()],
    };
    this.env.network.send(primary, { body: { $case: "ask", value } });
  }

  private get waiting(): boolean {
    const { view, tip } = this.orderLane.instance;
    return this.unproven.size > 0 && view === this.view && tip < this.position;
  }
}
