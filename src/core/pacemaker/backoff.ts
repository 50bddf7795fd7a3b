/** Up to 32 times. */
const DOUBLINGS_MAX = 5;

/**
 * R10 (Timers): how much longer than usual an instance's leaders are given. It doubles once f + 1
 * different leaders have failed in a row. One of them was correct, so the allowance was too short.
 * Liars alone can neither raise it nor keep it up.
 */
export class Backoff {
  private doublings = 0;
  private readonly failed = new Set<number>();
  private calmTicks = 0;

  constructor(
    private readonly faults: number,
    /** A view that stands for this long halves the factor, if that is 1; longer, if it is more. */
    private readonly calmTicksMin: number,
  ) {}

  get factor(): number {
    return 2 ** this.doublings;
  }

  get idle(): boolean {
    return this.doublings === 0 && this.failed.size === 0;
  }

  /** A leader that this replica had given up on has been replaced. */
  onFailure(leader: number): void {
    this.calmTicks = 0;
    if (this.failed.add(leader).size <= this.faults) return;
    this.failed.clear();
    this.doublings = Math.min(this.doublings + 1, DOUBLINGS_MAX);
  }

  /** A tick has passed in a view that has started. */
  onCalm(): void {
    if (++this.calmTicks < this.calmTicksMin * this.factor) return;
    this.calmTicks = 0;
    this.failed.clear();
    this.doublings = Math.max(0, this.doublings - 1);
  }
}
