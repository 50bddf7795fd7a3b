/**
 * A block's changes as version 2 keeps them: a mark, and then the changes by key. Those of one key keep
 * their order, so the later still wins. They are hashed as a tree whose leaves are runs of records, each
 * ended by the one that brings it to `leafBytes`. So a few neighbouring leaves show all that a block did
 * to the keys with one prefix.
 */
import { assert } from "../../formats/assert.js";
import { asBuffer, NO_BYTES } from "../../formats/bytes.js";
import { MerkleTree } from "../../formats/merkle.js";
import { type Hash, packFields } from "../../formats/signed-bytes.js";
import { CHANGE_HEADER_BYTES, HEADER_BYTES, Kind, RecordWriter } from "./records.js";

/** What comes before a block's changes. */
export interface Mark {
  readonly height: number;
  /** How many application commands earlier blocks ran. */
  readonly sequence: number;
  /** The history of all earlier changes. */
  readonly history: Uint8Array;
}

/** Records in the order in which they were written. */
export interface Unsorted {
  readonly bytes: Uint8Array;
  /** Where each begins, and where the last one ends. */
  readonly bounds: ArrayLike<number>;
  readonly count: number;
}

export interface SealedChanges {
  readonly records: Uint8Array;
  /** The history with these changes in it. */
  readonly history: Uint8Array;
}

/** A block has fewer changes than this, so a change's number and 30 bits of its key fit one number. */
const CHANGES_MAX = 2 ** 23;

function keyLengthAt(bytes: Uint8Array, start: number): number {
  return ((bytes[start + 1] as number) << 8) | (bytes[start + 2] as number);
}

/** How many first bytes all keys have in common. */
function sharedLength({ bytes, bounds, count }: Unsorted): number {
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
function byKey(changes: Unsorted): Int32Array {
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
function sortWhole({ bytes, bounds }: Unsorted, numbers: Int32Array): void {
  const keyed = Array.from(numbers, (number) => {
    const start = bounds[number] as number;
    const keyAt = start + CHANGE_HEADER_BYTES;
    return {
      number,
      key: asBuffer(bytes).toString("latin1", keyAt, keyAt + keyLengthAt(bytes, start)),
    };
  });
  keyed.sort((a, b) => (a.key < b.key ? -1 : a.key === b.key ? 0 : 1));
  keyed.forEach(({ number }, i) => (numbers[i] = number));
}

/** A block without changes has no records, and leaves no trace in the history. */
export function sealChanges(
  hash: Hash,
  leafBytes: number,
  before: Mark,
  changes: Unsorted,
): SealedChanges {
  const { bytes, bounds, count } = changes;
  if (count === 0) return { records: NO_BYTES, history: before.history };
  const mark = packFields("", [before.height, before.sequence, before.history]);
  const writer = new RecordWriter(HEADER_BYTES + mark.length + (bounds[count] as number));
  writer.add(Kind.mark, "", mark);
  const records = writer.bytes;
  const { buffer, byteOffset } = bytes;
  const leaves: Uint8Array[] = [];
  let [at, leafAt] = [writer.end, writer.end];
  for (const number of byKey(changes)) {
    const start = bounds[number] as number;
    const size = (bounds[number + 1] as number) - start;
    records.set(new Uint8Array(buffer, byteOffset + start, size), at);
    at += size;
    if (at - leafAt < leafBytes && at < records.length) continue;
    leaves.push(hash(records.subarray(leafAt, at)));
    leafAt = at;
  }
  const { root } = new MerkleTree(hash, leaves);
  return { records, history: hash(packFields("changes", [mark, root])) };
}
