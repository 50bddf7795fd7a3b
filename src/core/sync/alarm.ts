import type { Clock } from "../ports.js";

/** A real timer can fire a little early, and a rounded delay must still move the clock. */
const DELAY_MS_MIN = 0.1;

/** Rings at the earliest of the times that it is set for. Whoever it wakes sets the others again. */
export class Alarm {
  private atMs = Infinity;

  constructor(
    private readonly clock: Clock,
    private readonly ring: () => void,
  ) {}

  setFor(atMs: number): void {
    if (atMs >= this.atMs) return;
    this.atMs = atMs;
    this.clock.after(Math.max(atMs - this.clock.nowMs(), DELAY_MS_MIN), () => {
      if (this.atMs !== atMs) return;
      this.atMs = Infinity;
      this.ring();
    });
  }
}
