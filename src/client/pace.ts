/** How much a client may have in flight, and when it must hold back. */
import { COMMAND_BYTES_MAX, KIB, SESSION_REPLIES_MAX } from "../formats/limits.js";

const WINDOW_MAX = SESSION_REPLIES_MAX / 2;
const FLIGHT_BYTES_MAX = 2 * COMMAND_BYTES_MAX;
const REQUEST_BYTES_LEAST = 8 * KIB;
const REQUEST_BYTES_MOST = 256 * KIB;
const BUSY_MS = 20;
const BUSY_MS_MAX = 640;

export class Pace {
  /** Nothing is sent before this. */
  holdUntilMs = 0;
  private window = WINDOW_MAX;
  private busyMs = BUSY_MS;
  /** The bytes of commands answered in about the last second. */
  private recentBytes = 0;
  private recentAtMs = 0;

  /**
   * How full to pack a request: about a quarter of a second's worth. Large ones save signatures, and
   * small ones let a slow link show progress long before the client takes it for silence.
   */
  get requestBytes(): number {
    return Math.min(Math.max(this.recentBytes / 4, REQUEST_BYTES_LEAST), REQUEST_BYTES_MOST);
  }

  /** Whether another request may follow this many, of this size together. */
  allows(requests: number, bytes: number): boolean {
    return requests < this.window && bytes < FLIGHT_BYTES_MAX;
  }

  answered(bytes: number, nowMs: number): void {
    this.recentBytes = bytes + this.recentBytes * Math.exp((this.recentAtMs - nowMs) / 1000);
    this.recentAtMs = nowMs;
    this.busyMs = BUSY_MS;
    this.window = Math.min(this.window + 1, WINDOW_MAX);
  }

  slowDown(): void {
    this.window = Math.ceil(this.window / 2);
  }

  /** The pause does not grow, because it is blocks that refill a budget, and retries make them. */
  toldToRetry(nowMs: number): void {
    this.holdUntilMs = Math.max(this.holdUntilMs, nowMs + BUSY_MS);
    this.slowDown();
  }

  /** The notices for one window of requests count as one. */
  toldBusy(nowMs: number): void {
    if (nowMs < this.holdUntilMs) return;
    this.holdUntilMs = nowMs + this.busyMs;
    this.busyMs = Math.min(2 * this.busyMs, BUSY_MS_MAX);
    this.slowDown();
  }
}
