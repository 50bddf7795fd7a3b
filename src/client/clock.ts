import type { Clock } from "../core/ports.js";

/** Node fires a longer timer at once. */
export const TIMER_MS_MAX = 2 ** 31 - 1;

/** Real time, with timers that can all be stopped at once. */
export class StoppableClock implements Clock {
  private readonly timers = new Set<NodeJS.Timeout>();
  private stopped = false;

  nowMs(): number {
    return performance.now();
  }

  after(delayMs: number, run: () => void): void {
    if (this.stopped) return;
    if (delayMs === 0) return void setImmediate(run);
    const timer = setTimeout(() => {
      this.timers.delete(timer);
      run();
    }, delayMs);
    this.timers.add(timer);
  }

  stop(): void {
    this.stopped = true;
    for (const timer of this.timers) clearTimeout(timer);
    this.timers.clear();
  }
}
