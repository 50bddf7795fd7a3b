/** Beyond this, new positions share the last stamp's time. */
const STAMPS_MAX = 256;

/** When a rising position passed each point, for the points that are still awaited. */
export class Stamps {
  private readonly stamps: { position: number; readonly atMs: number }[] = [];

  /** Everything up to `due` is awaited from now on, unless it already was, or is `done`. */
  update(due: number, done: number, nowMs: number): void {
    const { stamps } = this;
    while (stamps[0] && stamps[0].position <= done) stamps.shift();
    const last = stamps.at(-1);
    if (due <= done) stamps.length = 0;
    else if (last && due <= last.position) return;
    else if (last && stamps.length === STAMPS_MAX) last.position = due;
    else stamps.push({ position: due, atMs: nowMs });
  }

  /** Since when the oldest has been awaited. */
  get sinceMs(): number | undefined {
    return this.stamps[0]?.atMs;
  }

  /** Since when the oldest has been awaited, if it is among those that are `done`. */
  passedMs(done: number): number | undefined {
    const oldest = this.stamps[0];
    return oldest && oldest.position <= done ? oldest.atMs : undefined;
  }

  /** The last point that was awaited by `atMs`, or 0, and since when the next has been. */
  asOf(atMs: number): { position: number; nextMs: number | undefined } {
    const last = this.stamps.findLastIndex((stamp) => stamp.atMs <= atMs);
    return { position: this.stamps[last]?.position ?? 0, nextMs: this.stamps[last + 1]?.atMs };
  }
}
