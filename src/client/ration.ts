/** Bounds the handshakes that a process makes by choice, however many clients live in it. */

/** Guesses. A handshake takes some milliseconds of processor at each end. */
const BURST = 16;
const GAP_MS = 25;

export class Ration {
  private spentUntilMs = -Infinity;

  /** Whether more may be made now. If so, they are counted. */
  take(nowMs: number, count = 1): boolean {
    if (this.spentUntilMs > nowMs) return false;
    this.spentUntilMs = Math.max(this.spentUntilMs, nowMs - (BURST - 1) * GAP_MS) + count * GAP_MS;
    return true;
  }
}
