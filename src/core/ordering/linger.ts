import type { Env } from "../env.js";

/**
 * Lets batches grow with load. An idle leader proposes at once; one with a proposal in flight waits
 * for it to finish, but no longer than `lingerMs` after the last.
 */
export class Linger {
  private lastMs = -Infinity;
  private timerSet = false;

  constructor(private readonly env: Env) {}

  /** False while a part-filled proposal should wait. The core is woken when the wait ends. */
  over(): boolean {
    const { clock, tuning } = this.env;
    const leftMs = this.lastMs + tuning.lingerMs - clock.nowMs();
    if (leftMs <= 0) return true;
    if (!this.timerSet) {
      this.timerSet = true;
      clock.after(Math.ceil(leftMs), () => {
        this.timerSet = false;
        this.env.wake();
      });
    }
    return false;
  }

  restart(): void {
    this.lastMs = this.env.clock.nowMs();
  }
}
