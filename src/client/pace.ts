/** How much a client may have in flight, and when it must hold back. */
import { COMMAND_BYTES_MAX, SESSION_REPLIES_MAX } from "../wire/limits.js";

const WINDOW_MAX = SESSION_REPLIES_MAX / 2;
const FLIGHT_BYTES_MAX = 2 * COMMAND_BYTES_MAX;
const BUSY_MS = 20;
const BUSY_MS_MAX = 640;

export class Pace {
  /** Nothing is sent before this. */
  holdUntilMs = 0;
  private window = WINDOW_MAX;
  private busyMs = BUSY_MS;

  /** Whether another request may follow this many, of this size together. */
  allows(requests: number, bytes: number): boolean {
    return requests < this.window && bytes < FLIGHT_BYTES_MAX;
  }

  answered(): void {
    this.busyMs = BUSY_MS;
    this.window = Math.min(this.window + 1, WINDOW_MAX);
  }

  slowDown(): void {
    this.window = Math.ceil(this.window / 2);
  }

  /** The notices for one window of requests count as one. */
  toldBusy(nowMs: number): void {
    if (nowMs < this.holdUntilMs) return;
    this.holdUntilMs = nowMs + this.busyMs;
    this.busyMs = Math.min(2 * this.busyMs, BUSY_MS_MAX);
    this.slowDown();
  }
}
