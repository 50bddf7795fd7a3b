/** One timer for all of a client's calls. It is replaced only by an earlier one. */
import type { Clock } from "../core/ports.js";

/** A timer this late means that our own process was busy, with replies perhaps unread. */
export const LATE_MS = 200;

export class Alarm {
  private atMs = Infinity;
  private rangLate = false;

  /** `late` never holds twice in a row, so a process that is always busy still acts. */
  constructor(
    private readonly clock: Clock,
    private readonly ring: (nowMs: number, late: boolean) => void,
  ) {}

  set(atMs: number, nowMs: number): void {
    if (atMs >= this.atMs) return;
    this.atMs = atMs;
    this.clock.after(Math.max(1, Math.ceil(atMs - nowMs)), () => {
      if (this.atMs !== atMs) return;
      this.atMs = Infinity;
      const rangAtMs = this.clock.nowMs();
      this.rangLate = rangAtMs - atMs > LATE_MS && !this.rangLate;
      this.ring(rangAtMs, this.rangLate);
    });
  }
}
