import type { Env } from "../env.js";

/** So many proposals may be uncommitted before any is held back. The default pipeline holds no more. */
const BURST = 8;
/** Timers are this coarse, so a proposal that left late does not delay the next. */
const TIMER_MS = 2;

/**
 * Spreads the proposals of a deep pipeline over the time that a commit takes. Sent all at once they
 * would queue for the link, with the leader's later messages about them behind. They would then
 * commit all at once too, after a round trip in which the link stood idle.
 */
export class Pace {
  private nextMs = -Infinity;
  private alarmSet = false;

  constructor(private readonly env: Env<"clock">) {}

  /** False while the next proposal should wait. The core is woken when the wait ends. */
  allows(uncommitted: number): boolean {
    if (uncommitted < BURST) return true;
    const { env } = this;
    const waitMs = this.nextMs - env.clock.nowMs();
    if (waitMs <= 0) return true;
    if (!this.alarmSet) {
      this.alarmSet = true;
      env.clock.after(Math.ceil(waitMs), () => {
        this.alarmSet = false;
        env.wake();
      });
    }
    return false;
  }

  /** `commitMs` is what a commit takes without a queue. */
  onProposed(commitMs: number): void {
    const { clock, rules } = this.env;
    const nowMs = clock.nowMs();
    const fromMs = Math.min(nowMs, Math.max(this.nextMs, nowMs - TIMER_MS));
    this.nextMs = fromMs + commitMs / rules.pipelineDepth;
  }
}
