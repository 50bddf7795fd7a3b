/** How often each named thing happened. */
export class Counts {
  private readonly totals = new Map<string, number>();

  add(name: string, times = 1): void {
    this.totals.set(name, this.of(name) + times);
  }

  of(name: string): number {
    return this.totals.get(name) ?? 0;
  }

  merge(counts: Readonly<Record<string, number>>): void {
    for (const [name, times] of Object.entries(counts)) this.add(name, times);
  }

  toJSON(): Record<string, number> {
    return Object.fromEntries(this.totals);
  }
}
