import type { Clock } from "../../core/ports.js";
import type { Scheduler } from "./scheduler.js";

/** One life of a program. Whatever is meant for it waits while it is paused, and dies with it. */
export class SimProcess implements Clock {
  alive = true;
  private backlog: (() => void)[] | undefined;

  constructor(
    private readonly scheduler: Scheduler,
    /** How fast its clock runs against true time. */
    private readonly rate: number,
    private readonly onThrow: (error: unknown) => void,
  ) {}

  get paused(): boolean {
    return this.backlog !== undefined;
  }

  nowMs(): number {
    return this.scheduler.nowMs * this.rate;
  }

  after(delayMs: number, run: () => void): void {
    this.scheduler.after(delayMs / this.rate, () => this.run(run));
  }

  run(task: () => void): void {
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
