/** Bounds the handshakes that a process makes by choice, however many clients live in it. */

/** Guesses. A handshake takes some milliseconds of processor at each end. */
const BURST = 16;
const GAP_MS = 25;

export class Ration {
  private spentUntilMs = -Infinity;

  /** Whether one more may be made now. If so, it is counted. */
  take(nowMs: number): boolean {
    if (this.spentUntilMs > nowMs) return false;
    this.spentUntilMs = Math.max(this.spentUntilMs, nowMs - (BURST - 1) * GAP_MS) + GAP_MS;
    return true;
  }
}
