import { KIB } from "../../formats/limits.js";
import type { Env } from "../env.js";
import type { ParsedRequest } from "../rules/requests.js";
import { type Mempool, wireBytes } from "./mempool.js";

/** The longest that the backlog should take to drain. Far links alone take half of that. */
const DRAIN_TIMEOUTS = 3;
/** Blocks come seconds apart on a thin link or a busy host, so the rate is averaged over several. */
const AVERAGE_TIMEOUTS = 4;
/** The limit stays for this long after a request last took a whole timeout. */
const CONGESTED_TIMEOUTS = 10;
/** About a second at 0.5 Mbit/s. */
const LIMIT_BYTES_LEAST = 64 * KIB;

/**
 * The clients' requests that are in this replica's mempool or batches, and how many there may be:
 * what has been seen to run in a few timeouts. There is no limit until requests do wait, because a
 * rate measured under light load says nothing of capacity. Ticks slow down with a busy host, so
 * this goes by the clock.
 */
export class Backlog {
  limitBytes = Infinity;
  private bytes = 0;
  /** By id, oldest first. */
  private readonly admittedAtMs = new Map<string, number>();
  private ranBytes = 0;
  private busyMs = 0;
  private measuredAtMs: number;
  private congestedUntilMs = -Infinity;

  constructor(
    private readonly env: Env<"clock">,
    private readonly mempool: Mempool,
  ) {
    this.measuredAtMs = env.clock.nowMs();
  }

  /** Negative while there is room. */
  get excessBytes(): number {
    return this.bytes - this.limitBytes;
  }

  /** How much of the excess can still be turned away. The mempool keeps enough for a batch. */
  get surplusBytes(): number {
    const { bytes, forwardedBytes } = this.mempool;
    return Math.min(this.excessBytes, bytes - forwardedBytes - LIMIT_BYTES_LEAST);
  }

  add(parsed: ParsedRequest): void {
    if (this.admittedAtMs.has(parsed.id)) return;
    this.admittedAtMs.set(parsed.id, this.env.clock.nowMs());
    this.bytes += wireBytes(parsed);
  }

  delete(parsed: ParsedRequest, ran = false): void {
    if (!this.admittedAtMs.delete(parsed.id)) return;
    this.bytes -= wireBytes(parsed);
    if (ran) this.ranBytes += wireBytes(parsed);
  }

  measure(): void {
    const { timeoutMs } = this.env.tuning;
    const nowMs = this.env.clock.nowMs();
    const elapsedMs = nowMs - this.measuredAtMs;
    const [oldestMs = nowMs] = this.admittedAtMs.values();
    if (nowMs - oldestMs >= timeoutMs)
      this.congestedUntilMs = nowMs + CONGESTED_TIMEOUTS * timeoutMs;
    const averageMs = AVERAGE_TIMEOUTS * timeoutMs;
    const kept = averageMs / (averageMs + elapsedMs);
    this.ranBytes *= kept;
    this.busyMs = (this.busyMs + Math.min(elapsedMs, nowMs - oldestMs)) * kept;
    this.measuredAtMs = nowMs;
    const drainedBytes = (DRAIN_TIMEOUTS * timeoutMs * this.ranBytes) / Math.max(this.busyMs, 1);
    const congested = nowMs < this.congestedUntilMs;
    this.limitBytes = congested ? Math.max(LIMIT_BYTES_LEAST, drainedBytes) : Infinity;
  }
}
