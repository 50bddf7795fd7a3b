import type { Arrears } from "./arrears.js";

/** What the monitor keeps about one kind of thing that one instance's leader owes. */
export class Watch {
  /** For how many ticks one and the same thing has been awaited. */
  ticks = 0;
  /** The length of the leader's log when the wait began, or at the last alarm. */
  position = 0;
  warned = false;
  arrears: Arrears | undefined;
  wishedAtTick = -Infinity;
  private awaited: unknown;
  private view = 0;

  /** A new view starts with a clean record. */
  enter(view: number): void {
    if (view === this.view) return;
    this.view = view;
    this.awaited = this.arrears = undefined;
  }

  /** Starts again if another thing is awaited. */
  observe(awaited: unknown, position: number): void {
    if (awaited === this.awaited) return;
    this.awaited = awaited;
    this.restart(position);
  }

  restart(position: number): void {
    this.ticks = 0;
    this.warned = false;
    this.position = position;
  }
}
