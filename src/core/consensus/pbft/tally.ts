import { copyBytes, equalBytes } from "../../../formats/bytes.js";

/** Counts one phase's votes on one slot. Only a replica's first vote counts. */
export class Tally {
  private readonly voted: Uint8Array;
  private readonly counts: { readonly digest: Uint8Array; votes: number }[] = [];

  constructor(replicas: number) {
    this.voted = new Uint8Array(Math.ceil(replicas / 8));
  }

  add(replica: number, digest: Uint8Array): void {
    const byte = this.voted[replica >> 3] ?? 0;
    const bit = 1 << (replica & 7);
    if (byte & bit) return;
    this.voted[replica >> 3] = byte | bit;
    for (const count of this.counts) {
      if (equalBytes(count.digest, digest)) return void count.votes++;
    }
    this.counts.push({ digest: copyBytes(digest), votes: 1 });
  }

  /** The digest with a quorum of votes. There cannot be two. */
  winner(quorum: number): Uint8Array | undefined {
    for (const { digest, votes } of this.counts) if (votes >= quorum) return digest;
    return undefined;
  }
}
