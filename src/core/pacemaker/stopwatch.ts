/** Counts the ticks for which one and the same thing has been awaited, in one view. */
export class Stopwatch {
  ticks = 0;
  /** The length of the leader's log when the wait began, or at the last alarm. */
  position = 0;
  private awaited: unknown;
  private view = 0;

  /** Starts again if another thing is awaited, or in another view. */
  observe(awaited: unknown, view: number, position: number): void {
    if (awaited === this.awaited && view === this.view) return;
    this.ticks = 0;
    this.position = position;
    this.awaited = awaited;
    this.view = view;
  }
}
