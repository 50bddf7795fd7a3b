import { KIB } from "../../formats/limits.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import type { Mempool } from "./mempool.js";

/** The longest that the mempool should take to drain. */
const WAIT_TICKS = 2 * TICKS_PER_TIMEOUT;
/** Batches leave a thin link seconds apart, so the rate is averaged over several. */
const KEPT_PER_TICK = 1 - 1 / (4 * TICKS_PER_TIMEOUT);
/** The limit stays for this long after a request last waited a whole timeout. */
const CONGESTED_TICKS = 10 * TICKS_PER_TIMEOUT;
/** About a second at 0.5 Mbit/s. */
const LIMIT_BYTES_LEAST = 64 * KIB;

/**
 * How much may wait in the mempool: what it has been seen to drain in two timeouts. There is no
 * limit until requests do wait, because a rate measured under light load says nothing of capacity.
 */
export class Backlog {
  limitBytes = Infinity;
  private takenBytes = 0;
  private recentBytes = 0;
  private recentTicks = 0;
  private congestedUntilTick = 0;

  constructor(
    private readonly env: Env,
    private readonly mempool: Mempool,
  ) {}

  /** Negative while there is room. What peers forward is theirs to limit. */
  get excessBytes(): number {
    return this.mempool.bytes - this.mempool.forwardedBytes - this.limitBytes;
  }

  tick(): void {
    const { env, mempool } = this;
    if (mempool.waitedMs >= env.tuning.timeoutMs)
      this.congestedUntilTick = env.ticks + CONGESTED_TICKS;
    const congested = env.ticks < this.congestedUntilTick;
    this.recentBytes = this.recentBytes * KEPT_PER_TICK + mempool.takenBytes - this.takenBytes;
    this.recentTicks = this.recentTicks * KEPT_PER_TICK + (congested || mempool.bytes > 0 ? 1 : 0);
    this.takenBytes = mempool.takenBytes;
    this.limitBytes = congested
      ? Math.max(LIMIT_BYTES_LEAST, (WAIT_TICKS * this.recentBytes) / this.recentTicks)
      : Infinity;
  }
}
