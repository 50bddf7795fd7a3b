/** Shares a bounded resource, so that no one party can use it all. */
export class Quota<Party> {
  total = 0;
  private readonly used = new Map<Party, number>();

  constructor(
    private readonly partyMax: number,
    private readonly totalMax: number,
  ) {}

  of(party: Party): number {
    return this.used.get(party) ?? 0;
  }

  /** The last take may overshoot a bound, so that no item is too large ever to get in. */
  take(party: Party, amount: number): boolean {
    const used = this.of(party);
    if (used >= this.partyMax || this.total >= this.totalMax) return false;
    this.used.set(party, used + amount);
    this.total += amount;
    return true;
  }

  give(party: Party, amount: number): void {
    const used = this.of(party) - amount;
    if (used > 0) this.used.set(party, used);
    else this.used.delete(party);
    this.total -= amount;
  }
}
