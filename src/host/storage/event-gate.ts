import type { Defer } from "./file-system.js";

/**
 * Every callback of the real storage passes through here. The first throw is reported and nothing
 * runs after it, so that no half-finished event reaches the disk.
 */
export class EventGate {
  private stopped = false;
  private underWay = 0;
  private readonly timers = new Set<NodeJS.Timeout>();
  private readonly waiting: (() => void)[] = [];

  constructor(private readonly onFailure: (error: unknown) => void) {}

  readonly defer: Defer = (delayMs, run) => {
    if (this.stopped) return;
    if (delayMs === 0) return void setImmediate(() => this.run(run));
    const timer = setTimeout(() => {
      this.timers.delete(timer);
      this.run(run);
    }, delayMs);
    this.timers.add(timer);
  };

  /** Notes that I/O has begun. Call the result once, with what should follow it. */
  begin(): (next: () => void) => void {
    this.underWay++;
    return (next) => {
      this.underWay--;
      this.run(next);
      if (this.underWay === 0) for (const resolve of this.waiting.splice(0)) resolve();
    };
  }

  /** Turns a promise into an event. A rejection, as `explain` words it, is a failure. */
  follow<T>(work: Promise<T>, explain: (error: unknown) => Error, done: (value: T) => void): void {
    const finish = this.begin();
    work.then(
      (value) => finish(() => done(value)),
      (error: unknown) =>
        finish(() => {
          throw explain(error);
        }),
    );
  }

  /** Drops all callbacks from now on, and resolves once the I/O under way has ended. */
  async shut(): Promise<void> {
    this.stop();
    if (this.underWay > 0) await new Promise<void>((resolve) => this.waiting.push(resolve));
  }

  private stop(): void {
    this.stopped = true;
    for (const timer of this.timers) clearTimeout(timer);
    this.timers.clear();
  }

  private run(event: () => void): void {
    if (this.stopped) return;
    try {
      event();
    } catch (error) {
      this.stop();
      this.onFailure(error);
    }
  }
}
