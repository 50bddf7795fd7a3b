/** Summaries of a run of measurements. */

/**
 * What a third of the latest samples stay below. It rises when nearly everything is slow, as on an
 * overloaded host, and not with bursts, which a liar can cause by holding work back.
 */
export class Usual {
  /** Oldest first, and the same by size. */
  private readonly samples: number[] = [];
  private readonly sorted: number[] = [];

  constructor(private readonly samplesMax: number) {}

  /** 0 before the first sample. */
  get ms(): number {
    return this.sorted[Math.floor(this.sorted.length / 3)] ?? 0;
  }

  add(sampleMs: number): void {
    const { samples, sorted } = this;
    const full = samples.push(sampleMs) > this.samplesMax;
    // The sample takes the oldest one's place, and then moves to its own.
    let at = full ? sorted.indexOf(samples.shift() as number) : sorted.length;
    for (; at > 0 && (sorted[at - 1] as number) > sampleMs; at--)
      sorted[at] = sorted[at - 1] as number;
    for (; at + 1 < sorted.length && (sorted[at + 1] as number) < sampleMs; at++)
      sorted[at] = sorted[at + 1] as number;
    sorted[at] = sampleMs;
  }
}

/** A mean in which older samples fade. */
export class Average {
  ms = 0;

  add(sampleMs: number): void {
    this.ms += (sampleMs - this.ms) / 8;
  }
}

/** An amount that fades with time. */
export class Fading {
  private amount = 0;
  private atMs = 0;

  constructor(private readonly fadeMs: number) {}

  at(nowMs: number): number {
    return this.amount && this.amount * Math.exp((this.atMs - nowMs) / this.fadeMs);
  }

  add(amount: number, nowMs: number): void {
    this.set(this.at(nowMs) + amount, nowMs);
  }

  set(amount: number, nowMs: number): void {
    this.amount = amount;
    this.atMs = nowMs;
  }
}

/** The least sample of the last one or two periods, so that a path that is gone is forgotten. */
export class RecentLeast {
  private present = Infinity;
  private earlier = Infinity;
  private sinceMs = -Infinity;

  constructor(private readonly periodMs: number) {}

  /** Infinity before the first sample. */
  get ms(): number {
    return Math.min(this.present, this.earlier);
  }

  add(sampleMs: number, nowMs: number): void {
    if (nowMs - this.sinceMs >= this.periodMs) {
      this.earlier = nowMs - this.sinceMs < 2 * this.periodMs ? this.present : Infinity;
      this.present = Infinity;
      this.sinceMs = nowMs;
    }
    this.present = Math.min(this.present, sampleMs);
  }
}
