import type { InstanceHandle } from "../../consensus/instance.js";
import type { Env } from "../../env.js";
import { Usual } from "../../timing/estimates.js";
import { Stamps } from "../../timing/stamps.js";

const SAMPLES = 8;
/** Commit times on one site differ by less than this. A guess. */
const NOISE_MS = 5;

/** How long one instance takes from a proposal's arrival here to its commit. */
class CommitTimes {
  readonly stamps = new Stamps();
  readonly usual = new Usual(SAMPLES);
  alarmSet = false;
}

/**
 * D5 (probation): when the primary gives credit. Every later slot waits for one that is ordered and
 * not committed. So an owner's slot is ordered only once it is due to commit as soon as the entry
 * that orders it. Only that owner's clients then wait for it.
 *
 * Whatever the measurements say, a slot that has committed is ordered at once.
 */
export class Deferral {
  /** Empty except at the primary. */
  private readonly times = new Map<InstanceHandle, CommitTimes>();

  constructor(
    private readonly env: Env<"clock">,
    private readonly orderHandle: InstanceHandle,
    /** A slot that was deferred may be due now. */
    private readonly onDue: (handle: InstanceHandle) => void,
  ) {}

  /** Call when any instance has changed, or this replica has proposed in it. */
  onChanged(handle: InstanceHandle): void {
    const { env, times } = this;
    if (this.orderHandle.presentLeader !== env.id) return void (times.size > 0 && times.clear());
    const own = times.get(handle) ?? new CommitTimes();
    times.set(handle, own);
    const { tip, certified } = handle.instance;
    const nowMs = env.clock.nowMs();
    const sinceMs = own.stamps.passedMs(certified);
    if (sinceMs !== undefined) own.usual.add(nowMs - sinceMs);
    own.stamps.update(tip, certified, nowMs);
  }

  /** The last slot that is due, of those up to `orderable`. */
  due(handle: InstanceHandle, orderable: number): number {
    const { env, times } = this;
    const { certified } = handle.instance;
    const own = times.get(handle);
    const orderMs = times.get(this.orderHandle)?.usual.ms;
    if (orderable <= certified || !own || !orderMs) return orderable;
    const waitMs = own.usual.ms - orderMs;
    // No timer fires while a block runs, so a shorter wait would overshoot.
    if (waitMs < NOISE_MS + env.delay.queueingMs + env.delay.executionMs) return orderable;
    const nowMs = env.clock.nowMs();
    const { position, nextMs } = own.stamps.asOf(nowMs - waitMs);
    if (nextMs !== undefined && !own.alarmSet) {
      own.alarmSet = true;
      env.clock.after(Math.ceil(nextMs + waitMs - nowMs), () => {
        own.alarmSet = false;
        this.onDue(handle);
        env.wake();
      });
    }
    return Math.min(orderable, Math.max(certified, position));
  }
}
