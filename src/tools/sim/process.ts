import type { Clock } from "../../core/ports.js";
import type { Scheduler } from "./scheduler.js";

/** One life of a program. Whatever is meant for it waits while it is paused or busy, and dies with it. */
export class SimProcess implements Clock {
  alive = true;
  private backlog: (() => void)[] | undefined;
  private busyUntilMs = 0;
  /** Tasks that wait for the processor, from `next` on. */
  private queue: (() => void)[] = [];
  private next = 0;

  constructor(
    private readonly scheduler: Scheduler,
    /** How fast its clock runs against true time. */
    private readonly rate: number,
    private readonly onThrow: (error: unknown) => void,
  ) {}

  get paused(): boolean {
    return this.backlog !== undefined;
  }

  /** For how long the work done so far still takes. */
  get busyMs(): number {
    return Math.max(0, this.busyUntilMs - this.scheduler.nowMs);
  }

  nowMs(): number {
    return (this.scheduler.nowMs + this.busyMs) * this.rate;
  }

  after(delayMs: number, run: () => void): void {
    this.scheduler.after(this.busyMs + delayMs / this.rate, () => this.run(run));
  }

  /** The task in hand takes this much longer. */
  spend(durationMs: number): void {
    if (durationMs > 0) this.busyUntilMs = this.scheduler.nowMs + this.busyMs + durationMs;
  }

  run(task: () => void): void {
    if (this.queue.length === 0 && this.busyMs === 0) return this.perform(task);
    if (this.queue.push(task) === 1) this.performLater();
  }

  private performLater(): void {
    this.scheduler.at(this.busyUntilMs, () => {
      this.perform(this.queue[this.next++] as () => void);
      if (2 * this.next >= this.queue.length) {
        this.queue = this.queue.slice(this.next);
        this.next = 0;
      }
      if (this.queue.length > 0) this.performLater();
    });
  }

  private perform(task: () => void): void {
    if (!this.alive) return;
    if (this.backlog) return void this.backlog.push(task);
    try {
      task();
    } catch (error) {
      this.fail(error);
    }
  }

  fail(error: unknown): void {
    if (this.alive) this.onThrow(error);
  }

  pause(): void {
    this.backlog ??= [];
  }

  /** Each waiting task becomes an event of its own again, ahead of all that comes later. */
  resume(): void {
    const { backlog } = this;
    this.backlog = undefined;
    for (const task of backlog ?? []) this.after(0, task);
  }

  kill(): void {
    this.alive = false;
    this.backlog = undefined;
  }
}
