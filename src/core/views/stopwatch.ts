/** Counts the ticks for which one and the same thing has been awaited, in one view. */
export class Stopwatch {
  ticks = 0;
  private awaited: unknown;
  private view = 0;

  /** `awaited` is undefined when nothing is. A paused watch keeps what it has counted. */
  observe(awaited: unknown, view: number, paused: boolean): void {
    if (awaited !== this.awaited || view !== this.view) this.ticks = 0;
    this.awaited = awaited;
    this.view = view;
    if (awaited !== undefined && !paused) this.ticks++;
  }
}
