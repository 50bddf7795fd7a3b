import { KIB } from "../../formats/limits.js";
import type { Env } from "../env.js";
import { RecentLeast } from "../timing/estimates.js";
import type { Yardstick } from "../timing/yardstick.js";

/** What 0.5 Mbit/s carries in a quarter of a second, and in a sixteenth. */
const FIRST_BYTES = 16 * KIB;
const LEAST_BYTES = 4 * KIB;
/** A quick commit stands for the path's own delay for one or two of these. */
const QUICKEST_TIMEOUTS = 2;

/**
 * How many bytes a leader may have proposed and not committed. On a slow link, payloads in flight
 * hold up the next ones and the commits behind them.
 *
 * The budget grows while commits are about as quick as the quickest of late, and shrinks when they
 * take a fifth of a timeout longer. Delay that disks and processors explain does not shrink it:
 * smaller batches would only add to their work.
 */
export class ByteBudget {
  bytes = FIRST_BYTES;
  /** It has never had to shrink, so it trebles with each round trip. */
  private starting = true;
  private readonly quickest: RecentLeast;

  constructor(
    private readonly env: Env<"clock">,
    private readonly yardstick: Yardstick,
  ) {
    this.quickest = new RecentLeast(QUICKEST_TIMEOUTS * env.tuning.timeoutMs);
  }

  /** What a commit takes that waits in no queue. 0 while that is unknown. */
  get unqueuedMs(): number {
    return Math.min(this.quickest.ms, this.yardstick.commitTrips * this.yardstick.tripMs);
  }

  /** A batch has committed. `wantedBytes` were in flight or waiting when it did. */
  onCommitted(bytes: number, durationMs: number, wantedBytes: number): void {
    const { tuning, rules, clock, delay } = this.env;
    const { commitTrips, tripMs } = this.yardstick;
    this.quickest.add(durationMs, clock.nowMs());
    // The quickest may have queued too, or have had a nearer quorum. The round trip bounds both.
    const quickestMs = Math.min(this.quickest.ms, (commitTrips + 1) * (tripMs || Infinity));
    const delayMs = durationMs - Math.max(quickestMs, tripMs) - 2 * delay.queueingMs;
    const isShort = wantedBytes > this.bytes / 2;
    if (isShort && delayMs > tuning.timeoutMs / 10) this.yardstick.onQueued(durationMs);
    if (delayMs > tuning.timeoutMs / 5) {
      this.starting = false;
      this.bytes = Math.max(this.bytes - bytes / 2, this.bytes / 2, LEAST_BYTES);
    } else if (delayMs < tuning.timeoutMs / 10 && isShort) {
      const growth = this.starting ? 2 * bytes : bytes / 2;
      this.bytes = Math.min(this.bytes + growth, tuning.batchBytes * rules.pipelineDepth);
    }
  }
}
