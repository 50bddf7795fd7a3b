import type { Clock } from "../core/ports.js";

const TIMER_MS_MAX = 2 ** 31 - 1;

/** Is given what stopped the replica, if it failed. */
type Closer = (error: unknown) => void | Promise<void>;

/**
 * Everything that a replica holds, and the one way it ends. After the first throw no event runs,
 * because the core may be half way through a change.
 */
export class Lifetime implements Clock {
  /** Gives what stopped the replica, or undefined if it was asked to stop. */
  readonly ended: Promise<{ error: unknown } | undefined>;
  stopped = false;
  private end: (failure: { error: unknown } | undefined) => void = () => {};
  private readonly closers: Closer[] = [];
  private readonly timers = new Set<NodeJS.Timeout>();

  constructor() {
    this.ended = new Promise((resolve) => (this.end = resolve));
  }

  /** At the end all closers are called at once, so that nothing more is sent or written. */
  own(close: Closer): void {
    this.closers.push(close);
  }

  /** Wraps a callback that enters the core. */
  guard<Args extends unknown[]>(event: (...args: Args) => void): (...args: Args) => void {
    return (...args) => {
      if (this.stopped) return;
      try {
        event(...args);
      } catch (error) {
        this.fail(error);
      }
    };
  }

  nowMs(): number {
    return performance.now();
  }

  after(delayMs: number, run: () => void): void {
    if (this.stopped) return;
    const event = this.guard(run);
    if (delayMs <= 0) return void setImmediate(event);
    const timer = setTimeout(
      () => {
        this.timers.delete(timer);
        if (delayMs > TIMER_MS_MAX) this.after(delayMs - TIMER_MS_MAX, run);
        else event();
      },
      Math.min(delayMs, TIMER_MS_MAX),
    );
    this.timers.add(timer);
  }

  readonly fail = (error: unknown): void => this.stop({ error });

  stop(failure?: { error: unknown }): void {
    if (this.stopped) return;
    this.stopped = true;
    for (const timer of this.timers) clearTimeout(timer);
    void Promise.allSettled(this.closers.map(async (close) => close(failure?.error))).then(
      (results) => {
        const rejected = results.find((result) => result.status === "rejected");
        this.end(failure ?? (rejected && { error: rejected.reason }));
      },
    );
  }
}
