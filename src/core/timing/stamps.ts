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
}
