import type { QuorumCollector } from "../../certificates/quorum-collector.js";
import { type Env, TICKS_PER_TIMEOUT } from "../../env.js";

// All of these are guesses. They affect only speed.
const MISSES_MAX = 3;
const PAUSE_TICKS = 5 * TICKS_PER_TIMEOUT;
const WAIT_TIMEOUTS_MIN = 1 / 100;
const WAIT_TIMEOUTS_MAX = 1 / 5;

/** Whether every replica that has not sent its share is up, and no share was bad. */
export function isHopeful(env: Env, shares: QuorumCollector<unknown>): boolean {
  for (let replica = 0; replica < env.replicas; replica++) {
    const share = shares.shareOf(replica);
    if (share === "refused" || (share === "none" && !env.heard(replica))) return false;
  }
  return true;
}

/** Decides how long a leader that has a quorum of shares waits for all the rest. */
export class FastPathPolicy {
  private misses = 0;
  private pausedUntilTick = 0;

  /** As long again as the quorum took, within bounds. Zero after repeated misses, for a while. */
  waitMs({ ticks, tuning }: Env, quorumTookMs: number): number {
    if (ticks < this.pausedUntilTick) return 0;
    const { timeoutMs } = tuning;
    return Math.min(
      Math.max(quorumTookMs, timeoutMs * WAIT_TIMEOUTS_MIN),
      timeoutMs * WAIT_TIMEOUTS_MAX,
    );
  }

  hit(): void {
    this.misses = 0;
  }

  miss({ ticks }: Env): void {
    if (++this.misses >= MISSES_MAX) this.pausedUntilTick = ticks + PAUSE_TICKS;
  }
}
