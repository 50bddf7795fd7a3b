import { Fading } from "../timing/estimates.js";

/** Time in which nothing is owed pays off at this rate. */
const IDLE_RATE = 1 / 50;
/** Work excuses lateness that comes about this long after it, and any that came before. */
const WORK_FADE_MS = 2000;

/** The oldest thing that a leader owes. */
export interface Owed {
  readonly sinceMs: number;
  /** Whose it is. Promptness for one party makes up for no lateness toward another. */
  readonly party?: number;
}

/**
 * Measures how much of the time a leader is late. Time in which the oldest thing that it owes is
 * overdue adds to a debt, and time in which that is not yet due pays some of it off. So a leader
 * that meets every timeout, and is late for more than a share of its busy time, runs up a debt.
 */
export class Arrears {
  debtMs = 0;
  /** How much of the replica's overruns has been set against the debt. */
  overrunMs: number | undefined;
  private readonly debts = new Map<number | undefined, number>();
  private readonly credit = new Fading(WORK_FADE_MS);
  private updatedMs: number | undefined;
  private owed: Owed | undefined;
  private excusedUntilMs = -Infinity;

  constructor(
    /** How much debt a millisecond of promptness pays off. */
    private readonly promptRate: () => number,
    /** A longer gap between updates is this replica's own pause. */
    private readonly gapMsMax: number,
  ) {}

  /** How long the thing that was oldest at the last update has been owed. */
  ageMs(nowMs: number): number {
    return this.owed ? nowMs - Math.max(this.owed.sinceMs, this.excusedUntilMs) : 0;
  }

  /**
   * Accounts for the time since the last call, in which `allowedMs` held and lateness counted with
   * `weight`. From now on `owed` is the oldest.
   */
  update(nowMs: number, owed: Owed | undefined, allowedMs: number, weight = 1): void {
    const passedMs = Math.min(nowMs - (this.updatedMs ?? nowMs), this.gapMsMax);
    const lateMs = Math.max(0, Math.min(this.ageMs(nowMs) - allowedMs, passedMs));
    if (lateMs > 0 || this.debtMs > 0) {
      const creditMs = this.credit.at(nowMs);
      const excusedMs = Math.min(creditMs, weight * lateMs);
      const paidMs = this.owed ? this.promptRate() * (passedMs - lateMs) : 0;
      this.credit.set(creditMs - excusedMs, nowMs);
      this.change(this.owed?.party, weight * lateMs - excusedMs - paidMs);
      if (!this.owed || !this.debts.has(this.owed.party)) this.pay(IDLE_RATE * passedMs);
    }
    this.updatedMs = nowMs;
    this.owed = owed;
  }

  /** Work that would keep any leader busy excuses as much lateness as it takes, once. */
  onWork(workMs: number, nowMs: number): void {
    this.credit.add(Math.max(0, workMs - this.debtMs), nowMs);
    this.pay(workMs);
  }

  /** Takes this much off the debt, from all parties alike. */
  pay(paidMs: number): void {
    if (this.debtMs === 0 || paidMs <= 0) return;
    const share = paidMs / this.debtMs;
    for (const [party, debtMs] of this.debts) this.change(party, -share * debtMs);
  }

  /** No wait until now is the leader's fault. The debt stays. */
  excuse(nowMs: number): void {
    this.updatedMs = this.excusedUntilMs = nowMs;
    this.owed = undefined;
  }

  private change(party: number | undefined, byMs: number): void {
    const beforeMs = this.debts.get(party) ?? 0;
    const afterMs = Math.max(0, beforeMs + byMs);
    if (afterMs > 0) this.debts.set(party, afterMs);
    else this.debts.delete(party);
    this.debtMs = this.debts.size === 0 ? 0 : Math.max(0, this.debtMs + afterMs - beforeMs);
  }
}
