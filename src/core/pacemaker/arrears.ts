/** Time in which nothing is owed pays off at this rate. */
const IDLE_RATE = 1 / 50;

/**
 * Measures how much of the time a leader is late. Time in which the oldest thing that it owes is
 * overdue adds to a debt, and time in which that is not yet due pays some of it off. So a leader
 * that meets every timeout, and is late for more than a share of its busy time, runs up a debt.
 */
export class Arrears {
  debtMs = 0;
  private updatedMs: number | undefined;
  private sinceMs: number | undefined;
  private excusedUntilMs = -Infinity;

  constructor(
    /** How much debt a millisecond of promptness pays off. */
    private readonly promptRate: number,
    /** A longer gap between updates is this replica's own pause. */
    private readonly gapMsMax: number,
  ) {}

  /** How long the oldest thing has been owed, as of the last update. */
  ageMs(nowMs: number): number {
    return this.sinceMs === undefined ? 0 : nowMs - this.sinceMs;
  }

  /**
   * Accounts for the time since the last call, in which `allowedMs` held and lateness counted with
   * `weight`. From now on the oldest thing owed is from `sinceMs`.
   */
  update(nowMs: number, sinceMs: number | undefined, allowedMs: number, weight = 1): void {
    const passedMs = Math.min(nowMs - (this.updatedMs ?? nowMs), this.gapMsMax);
    const lateMs = Math.max(0, Math.min(this.ageMs(nowMs) - allowedMs, passedMs));
    const rate = this.sinceMs === undefined ? IDLE_RATE : this.promptRate;
    this.debtMs = Math.max(0, this.debtMs + weight * lateMs - rate * (passedMs - lateMs));
    this.updatedMs = nowMs;
    this.sinceMs = sinceMs === undefined ? undefined : Math.max(sinceMs, this.excusedUntilMs);
  }

  /** No wait until now is the leader's fault. The debt stays. */
  excuse(nowMs: number): void {
    this.updatedMs = this.excusedUntilMs = nowMs;
    this.sinceMs = undefined;
  }
}
