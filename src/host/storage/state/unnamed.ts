/** Gives the hash of bytes that never change, from another thread. */
export type HashLater = (data: Uint8Array, done: (hash: Uint8Array) => void) => void;

interface Sealed {
  readonly segment: number;
  readonly data: Uint8Array;
  hash?: Uint8Array;
}

/** If the other thread falls this far behind, the caller's does the work. */
const WAITING_MAX = 16;

/** One stream's segments that have been sealed, and wait for the hashes that will name them. */
export class UnnamedSegments {
  /** Oldest first. */
  private readonly waiting: Sealed[] = [];

  /** `name` is called in the order of the segments, without a hash for one that could not wait. */
  constructor(
    private readonly hashLater: HashLater | undefined,
    private readonly name: (segment: number, data: Uint8Array, hash?: Uint8Array) => void,
  ) {}

  add(segment: number, data: Uint8Array): void {
    const { waiting, hashLater } = this;
    const sealed: Sealed = { segment, data };
    if (waiting.push(sealed) > WAITING_MAX || !hashLater) this.nameOldest();
    hashLater?.(data, (hash) => {
      sealed.hash = hash;
      while (waiting[0]?.hash) this.nameOldest();
    });
  }

  dataOf(segment: number): Uint8Array | undefined {
    return this.waiting.find((sealed) => sealed.segment === segment)?.data;
  }

  /** For a caller that needs the names of the segments below this one now. */
  nameBelow(segment: number): void {
    while (this.waiting[0] && this.waiting[0].segment < segment) this.nameOldest();
  }

  private nameOldest(): void {
    const { segment, data, hash } = this.waiting.shift() as Sealed;
    this.name(segment, data, hash);
  }
}
