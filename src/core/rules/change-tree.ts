/**
 * A block's changes as version 2 keeps them: a mark, and then the changes by key. Those of one key keep
 * their order, so the later still wins. They are hashed as a tree whose leaves are runs of records, each
 * ended by the one that brings it to `leafBytes`. So a few neighbouring leaves show all that a block did
 * to the keys with one prefix.
 */
import { assert } from "../../formats/assert.js";
import { NO_BYTES } from "../../formats/bytes.js";
import { type Hash, packFields } from "../../formats/signed-bytes.js";
import type { Changes } from "./changes.js";
import { hashLeaves, treeOf } from "./jobs.js";
import type { Pooling } from "./pooling.js";
import { CHANGE_HEADER_BYTES, HEADER_BYTES, Kind, RecordWriter } from "./records.js";

/** What comes before a block's changes. */
export interface Mark {
  readonly height: number;
  /** How many application commands earlier blocks ran. */
  readonly sequence: number;
  /** The history of all earlier changes. */
  readonly history: Uint8Array;
}

/** A block has fewer changes than this, so a change's number and 30 bits of its key fit one number. */
const CHANGES_MAX = 2 ** 23;

function keyLengthAt(bytes: Uint8Array, start: number): number {
  return ((bytes[start + 1] as number) << 8) | (bytes[start + 2] as number);
}

/** How many first bytes all keys have in common. */
function sharedLength({ bytes, bounds, count }: Changes): number {
  let shared = keyLengthAt(bytes, 0);
  for (let number = 1; number < count && shared > 1; number++) {
    const start = bounds[number] as number;
    const most = Math.min(shared, keyLengthAt(bytes, start));
    let at = CHANGE_HEADER_BYTES;
    while (at < CHANGE_HEADER_BYTES + most && bytes[at] === bytes[start + at]) at++;
    shared = at - CHANGE_HEADER_BYTES;
  }
  return shared;
}

/** The changes' numbers by key. A numeric sort on the first bits that differ leaves few to compare. */
function byKey(changes: Changes): Int32Array {
  const { bytes, bounds, count } = changes;
  assert(count < CHANGES_MAX, "a block's changes are within its size");
  const shared = sharedLength(changes);
  const ranks = new Float64Array(count);
  for (let number = 0; number < count; number++) {
    const start = bounds[number] as number;
    const [keyAt, length] = [start + CHANGE_HEADER_BYTES, keyLengthAt(bytes, start)];
    let bits = 0;
    for (let i = shared; i < shared + 4; i++)
      bits = (bits << 8) | (i < length ? (bytes[keyAt + i] as number) : 0);
    ranks[number] = (bits >>> 2) * CHANGES_MAX + number;
  }
  ranks.sort();
  const order = new Int32Array(count);
  for (let i = 0, from = 0, tied = -1; i <= count; i++) {
    const rank = i < count ? (ranks[i] as number) : Infinity;
    const bits = Math.floor(rank / CHANGES_MAX);
    if (i < count) order[i] = rank - bits * CHANGES_MAX;
    if (bits === tied) continue;
    if (i - from > 1) sortWhole(changes, order.subarray(from, i));
    from = i;
    tied = bits;
  }
  return order;
}

/** `numbers` rise, and the sort is stable. */
function sortWhole({ bytes, bounds }: Changes, numbers: Int32Array): void {
  const keyed = Array.from(numbers, (number) => {
    const start = bounds[number] as number;
    const keyAt = start + CHANGE_HEADER_BYTES;
    return { number, key: bytes.toString("latin1", keyAt, keyAt + keyLengthAt(bytes, start)) };
  });
  keyed.sort((a, b) => (a.key < b.key ? -1 : a.key === b.key ? 0 : 1));
  keyed.forEach(({ number }, i) => (numbers[i] = number));
}

export class ChangeTree {
  /** The records, in pieces that end with a leaf. Those that a pool has are missing until it is `complete`. */
  readonly records: Uint8Array[] = [];
  private readonly leaves: Uint8Array[] = [];
  private readonly mark: Uint8Array;
  private lent = 0;

  /** A block without changes has no records, and leaves no trace in the history. */
  constructor(
    private readonly hash: Hash,
    leafBytes: number,
    private readonly before: Mark,
    changes: Changes,
    private readonly pooling?: Pooling,
  ) {
    const mark = (this.mark = packFields("", [before.height, before.sequence, before.history]));
    const { bounds, count } = changes;
    if (count === 0) return;
    const writer = new RecordWriter(HEADER_BYTES + mark.length);
    writer.add(Kind.mark, "", mark);
    this.records.push(writer.bytes);

    const order = byKey(changes);
    let ends: number[] = [];
    for (let i = 0, from = 0, end = 0, leafAt = 0; i < count; i++) {
      const number = order[i] as number;
      end += (bounds[number + 1] as number) - (bounds[number] as number);
      if (end - leafAt < leafBytes && i + 1 < count) continue;
      ends.push((leafAt = end));
      if (end < (pooling?.pieceBytes ?? Infinity) && i + 1 < count) continue;
      this.addPiece(changes, order.subarray(from, i + 1), ends);
      [from, end, leafAt, ends] = [i + 1, 0, 0, []];
    }
    changes.release();
  }

  get complete(): boolean {
    return this.lent === 0;
  }

  /** Once it is complete: the history with these changes in it. */
  history(): Uint8Array {
    const { hash, leaves } = this;
    if (leaves.length === 0) return this.before.history;
    const all = leaves.length > 1 ? Buffer.concat(leaves) : (leaves[0] as Uint8Array);
    return hash(packFields("changes", [this.mark, treeOf(hash, all).root]));
  }

  private addPiece({ bytes, bounds }: Changes, numbers: Int32Array, ends: number[]): void {
    const { pooling } = this;
    const length = ends.at(-1) as number;
    const lends = pooling !== undefined && length >= pooling.leastBytes;
    const records = lends ? Buffer.allocUnsafeSlow(length) : Buffer.allocUnsafe(length);
    const { buffer, byteOffset } = bytes;
    for (let i = 0, at = 0; i < numbers.length; i++) {
      const number = numbers[i] as number;
      const start = bounds[number] as number;
      const size = (bounds[number + 1] as number) - start;
      records.set(new Uint8Array(buffer, byteOffset + start, size), at);
      at += size;
    }
    const piece = this.records.push(records) - 1;
    this.leaves.push(lends ? NO_BYTES : hashLeaves(this.hash, records, ends));
    if (!lends) return;
    this.lent++;
    pooling.run({ kind: "hash-changes", records, ends, transfer: [records.buffer] }, (hashed) => {
      this.records[piece] = hashed.records;
      this.leaves[piece - 1] = hashed.leaves;
      this.lent--;
    });
  }
}
