/** Latencies in fixed memory. Each bucket is 1% wider than the one before. */

const LEAST_MS = 0.001;
const LOG_GROWTH = Math.log(1.01);
/** The last bucket begins above two hours. */
const BUCKETS = 2300;

export class Histogram {
  count = 0;
  maxMs = 0;
  private readonly buckets = new Float64Array(BUCKETS);

  record(ms: number): void {
    const steps = Math.floor(Math.log(Math.max(ms / LEAST_MS, 1)) / LOG_GROWTH);
    (this.buckets[Math.min(steps, BUCKETS - 1)] as number)++;
    this.count++;
    if (ms > this.maxMs) this.maxMs = ms;
  }

  /** Rounds up, by at most 1%. Gives 0 if nothing was recorded. */
  quantileMs(fraction: number): number {
    let left = Math.ceil(fraction * this.count);
    const bucket = this.buckets.findIndex((count) => (left -= count) <= 0);
    return Math.min(LEAST_MS * Math.exp((bucket + 1) * LOG_GROWTH), this.maxMs);
  }
}
