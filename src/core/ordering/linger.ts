import type { Env } from "../env.js";

/** The share of the queueing delay for which a leader with nothing in flight gathers more. */
const GATHER_SHARE = 1 / 8;
/** How many queueing delays apart a loaded leader's part-filled proposals are. */
const SPACING = 3;
/** Fewer proposals than this allows save little CPU, and leave it idle between large blocks. */
const WAIT_MS_MAX = 125;

/**
 * Lets proposals grow with load. Each costs signatures and syncs on every replica, whatever it
 * holds.
 *
 * When proposals take longer than the quickest did, they are queueing for a CPU or a link, and more
 * of them would only lengthen the queue. So a part-filled proposal waits in proportion to that
 * delay. Without any, an idle leader proposes at once, and a busy one every `lingerMs`.
 */
export class Linger {
  private lastMs = -Infinity;
  /** Whether the last proposal held more than one item. A lone client has nothing to wait for. */
  private loaded = false;
  /** Since when there has been something to propose, and nothing in flight. */
  private gatheringMs: number | undefined;
  private quickestMs = Infinity;
  private queueingMs = 0;
  private wakeAtMs = Infinity;

  constructor(private readonly env: Env<"clock">) {}

  /** Every wait is well inside the time that peers give a leader. */
  private get waitMsMax(): number {
    return Math.min(WAIT_MS_MAX, this.env.tuning.timeoutMs / 8);
  }

  /** False while a part-filled proposal should wait. The core is woken when the wait ends. */
  over(inFlight: boolean): boolean {
    if (!inFlight && !this.loaded) return true;
    const { clock, tuning } = this.env;
    const nowMs = clock.nowMs();
    const spacingMs = Math.min(SPACING * this.queueingMs, this.waitMsMax);
    const dueMs = inFlight
      ? this.lastMs + Math.max(tuning.lingerMs, spacingMs)
      : Math.max(
          this.lastMs + spacingMs,
          (this.gatheringMs ??= nowMs) + Math.floor(GATHER_SHARE * this.queueingMs),
        );
    if (nowMs >= dueMs) return true;
    if (dueMs < this.wakeAtMs) {
      this.wakeAtMs = dueMs;
      clock.after(Math.ceil(dueMs - nowMs), () => {
        if (this.wakeAtMs === dueMs) this.wakeAtMs = Infinity;
        this.env.wake();
      });
    }
    return false;
  }

  onProposed(items: number): void {
    this.lastMs = this.env.clock.nowMs();
    this.loaded = items > 1;
    this.gatheringMs = undefined;
  }

  /** Takes the time from a proposal to its execution here. */
  onExecuted(durationMs: number): void {
    this.quickestMs = Math.min(this.quickestMs, durationMs);
    const delayMs = Math.min(durationMs - this.quickestMs, this.waitMsMax);
    this.queueingMs = (this.queueingMs + delayMs) / 2;
  }
}
