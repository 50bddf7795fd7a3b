import type { InstanceHandle } from "../../consensus/instance.js";
import { type Env, TICKS_PER_TIMEOUT } from "../../env.js";
import type { Credit } from "./credit.js";

const DOUBLINGS_MAX = 6;
/** How long after a view change followers still accept references to the old view's headers. */
const GRACE_TICKS = TICKS_PER_TIMEOUT;

/**
 * D2 (owed slots) and D5 (probation): which slots of a dissemination instance may be ordered before
 * they commit. Followers enforce the part that goes by views and slots, on which they all agree. The
 * primary also goes by its own account of the owner's credit.
 */
export class Probation {
  /** Instances whose owner was trusted when last seen, and the view that it led then. */
  private readonly trustedIn = new Map<number, number>();
  private readonly graces = new Map<number, { view: number; untilTick: number }>();

  constructor(
    private readonly env: Env,
    private readonly credit: Credit,
  ) {}

  /** True under a replacement, and for the first slots after each return of the owner. */
  applies(handle: InstanceHandle): boolean {
    const { view, settled, viewStart, certified } = handle.instance;
    if (view === 0) return false;
    if (handle.presentLeader !== handle.id || !settled) return true;
    const doublings = Math.min(view / this.env.replicas - 1, DOUBLINGS_MAX);
    return certified < viewStart + this.env.rules.probationSlots * 2 ** doublings;
  }

  onChanged(handle: InstanceHandle): void {
    const { view } = handle.instance;
    const trusted = this.trustedIn.get(handle.id);
    if (handle.presentLeader !== handle.id || !handle.instance.settled)
      this.credit.withhold(handle.id);
    this.credit.onChanged(handle);
    if (trusted !== undefined && trusted !== view) {
      this.graces.set(handle.id, { view: trusted, untilTick: this.env.ticks + GRACE_TICKS });
      this.trustedIn.delete(handle.id);
    }
    if (trusted !== view && !this.applies(handle)) this.trustedIn.set(handle.id, view);
  }

  /** The highest slot that the primary orders. On credit, it takes only what it has voted for. */
  orderable(handle: InstanceHandle): number {
    const { id, instance } = handle;
    let position = instance.certified;
    if (this.credit.isWithheld(id)) return position;
    for (const limit = this.allowed(handle); position < limit; position++) {
      const next = instance.accepted(position + 1);
      if (!next || !this.credit.covers(id, next.size)) break;
    }
    return position;
  }

  /** The highest slot that a follower lets the primary order. */
  acceptable(handle: InstanceHandle): number {
    const grace = this.graces.get(handle.id);
    const lenient = grace && this.env.ticks < grace.untilTick ? this.limit(handle, grace.view) : 0;
    return Math.max(this.allowed(handle), lenient);
  }

  private allowed(handle: InstanceHandle): number {
    return this.limit(handle, this.applies(handle) ? undefined : handle.instance.view);
  }

  /**
   * An owner can stall execution by withholding its Commit, so it gets at most P slots on credit.
   */
  private limit(handle: InstanceHandle, trustedView: number | undefined): number {
    const { certified, announced, view, tip } = handle.instance;
    if (announced.view !== trustedView) return certified;
    // A leader does not wait for its own signature, so one sync serves its slot and the reference.
    const own = view === trustedView && handle.presentLeader === this.env.id;
    const proposed = Math.max(announced.position, own ? tip : 0);
    return Math.max(certified, Math.min(proposed, certified + this.env.rules.pipelineDepth));
  }
}
