/**
 * Pairs of replicas that cannot work together. Either end's word makes a pair, so a liar can part
 * itself from anyone, but never one correct replica from another.
 */
export class Rifts {
  private readonly partners = new Map<number, Set<number>>();

  add(a: number, b: number): void {
    if (a === b) return;
    this.partners.set(a, (this.partners.get(a) ?? new Set()).add(b));
    this.partners.set(b, (this.partners.get(b) ?? new Set()).add(a));
  }

  /** Every replica that is in a pair, in order. */
  get ends(): number[] {
    return [...this.partners.keys()].sort((a, b) => a - b);
  }

  /** There are three ends or more, and each is parted from all the others. */
  get total(): boolean {
    const { size } = this.partners;
    return size > 2 && [...this.partners.values()].every((others) => others.size === size - 1);
  }

  of(replica: number): number[] {
    return [...(this.partners.get(replica) ?? [])].sort((a, b) => a - b);
  }

  /** Of each pair the end with more against it, or both if they are level. */
  blamed(suspicion: (replica: number) => number): number[] {
    const { ends } = this;
    const weights = new Map(ends.map((id) => [id, suspicion(id)]));
    const weight = (id: number): number => weights.get(id) ?? 0;
    return ends.filter((id) => this.of(id).some((other) => weight(id) >= weight(other)));
  }
}

/**
 * The candidates that can each work with enough of the others to make `size`; empty if there are
 * none. Any `size` of them with no rift between them are always kept, whatever the rest claim.
 */
export function workingGroup(
  candidates: readonly number[],
  size: number,
  rifts: readonly Rifts[],
): Set<number> {
  const group = new Set(candidates);
  const parted = new Map(candidates.map((id) => [id, new Set(rifts.flatMap((r) => r.of(id)))]));
  for (let before = Infinity; group.size < before;) {
    before = group.size;
    for (const id of group) {
      const lost = [...(parted.get(id) ?? [])].filter((other) => group.has(other));
      if (group.size - lost.length < size) group.delete(id);
    }
  }
  return group;
}
