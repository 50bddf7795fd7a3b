import { TICKS_PER_TIMEOUT } from "../../env.js";

/** Ticks before each attempt; the last repeats. Three fit in one timeout. The values are guesses. */
const GAPS_TICKS = [4, 5, 8];

/** Paces retransmission while something makes no progress. */
export class Retry {
  /** Attempts since the last progress. */
  attempts = 0;
  private waitedTicks = 0;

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
    this.waitedTicks = 0;
    this.attempts++;
    return true;
  }
}
