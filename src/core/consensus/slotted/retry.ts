import { TICKS_PER_TIMEOUT } from "../../env.js";
import type { Sync } from "../../sync/sync.js";

/** The least ticks before each attempt; the last repeats. Three fit in one timeout. The values are guesses. */
const GAPS_TICKS = [4, 5, 8];

/** Paces retransmission while something makes no progress. */
export class Retry {
  /** Attempts since the last progress. */
  private attempts = 0;
  private waitedTicks = 0;

  /** Nothing is repeated while its answer may still be on its way. */
  constructor(private readonly sync: Pick<Sync, "resendTicks">) {}

  reset(): void {
    this.attempts = this.waitedTicks = 0;
  }

  /** Makes the next tick an attempt. */
  hurry(): void {
    this.waitedTicks = TICKS_PER_TIMEOUT;
  }

  /** Counts a tick, and tells whether an attempt is due. */
  tick(): boolean {
    if (++this.waitedTicks < (GAPS_TICKS[this.attempts] ?? TICKS_PER_TIMEOUT)) return false;
    if (this.waitedTicks < TICKS_PER_TIMEOUT && this.waitedTicks < this.sync.resendTicks())
      return false;
    this.waitedTicks = 0;
    this.attempts++;
    return true;
  }
}
