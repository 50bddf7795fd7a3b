import { copyBytes, equalBytes } from "../../../formats/bytes.js";

/** Counts one phase's votes on one slot. Only a replica's first vote counts. */
export class Tally {
  readonly votes: { readonly digest: Uint8Array; count: number }[] = [];
  private readonly voted: Uint8Array;

  constructor(replicas: number) {
    this.voted = new Uint8Array(Math.ceil(replicas / 8));
  }

  add(replica: number, digest: Uint8Array): void {
    const byte = this.voted[replica >> 3] ?? 0;
    const bit = 1 << (replica & 7);
    if (byte & bit) return;
    this.voted[replica >> 3] = byte | bit;
    for (const vote of this.votes) if (equalBytes(vote.digest, digest)) return void vote.count++;
    this.votes.push({ digest: copyBytes(digest), count: 1 });
  }
}
