/** Distinct replicas. A large case holds millions of these, so it is a bit set. */
export class Voters {
  size = 0;
  private readonly words: number[];

  constructor(replicas: number) {
    this.words = new Array<number>((replicas >> 4) + 1).fill(0);
  }

  /** False if it was there already. */
  add(replica: number): boolean {
    const word = this.words[replica >> 4] as number;
    const bit = 1 << (replica & 15);
    if (word & bit) return false;
    this.words[replica >> 4] = word | bit;
    this.size++;
    return true;
  }
}

/** The highest value that at least `count` of `values` reach, or 0. */
export function reachedBy(values: Iterable<number>, count: number): number {
  return [...values].sort((a, b) => b - a)[count - 1] ?? 0;
}
