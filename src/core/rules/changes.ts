/** What the application wrote in one block, as the records and the hash that version 2 keeps. */
import { MerkleTree } from "../../formats/merkle.js";
import { type Hash, packFields } from "../../formats/signed-bytes.js";
import { CHANGE_HEADER_BYTES, HEADER_BYTES, Kind, RecordWriter } from "./records.js";

/** Every write in order, with nothing merged. Flat lists, since a block can have millions. */
export class Changes {
  readonly keys: string[] = [];
  /** Undefined deletes. */
  readonly values: (Uint8Array | undefined)[] = [];
  /** Which of the block's application commands made each, from 0. */
  readonly commands: number[] = [];
  private command = 0;

  get count(): number {
    return this.keys.length;
  }

  add(key: string, value: Uint8Array | undefined): void {
    this.keys.push(key);
    this.values.push(value);
    this.commands.push(this.command);
  }

  nextCommand(): void {
    this.command++;
  }

  truncate(count: number): void {
    this.keys.length = this.values.length = this.commands.length = count;
  }
}

/** What comes before a block's changes. */
export interface Mark {
  readonly height: number;
  /** How many application commands earlier blocks ran. */
  readonly sequence: number;
  /** The history of all earlier changes. */
  readonly history: Uint8Array;
}

export interface SortedChanges {
  readonly mark: Uint8Array;
  readonly records: Uint8Array;
  /** Where the first leaf begins, and then where each ends. */
  readonly bounds: Uint32Array;
}

/**
 * The mark, and then the changes by key. Those of one key keep their order, so the later still wins.
 * They are hashed as a tree whose leaves are runs of records, each ended by the one that brings it to
 * `leafBytes`. So a few neighbouring leaves show all that a block did to the keys with one prefix.
 * Undefined for a block without changes, which leaves no trace in the history.
 */
export function sortChanges(
  leafBytes: number,
  { height, sequence, history }: Mark,
  { keys, values, commands }: Changes,
): SortedChanges | undefined {
  if (keys.length === 0) return undefined;
  const mark = packFields("", [height, sequence, history]);
  let length = HEADER_BYTES + mark.length;
  const byKey = keys.map((key, i) => {
    length += CHANGE_HEADER_BYTES + key.length + (values[i]?.length ?? 0);
    return i;
  });
  byKey.sort((a, b) => {
    const [left, right] = [keys[a] as string, keys[b] as string];
    return left < right ? -1 : left === right ? a - b : 1;
  });

  const writer = new RecordWriter(length);
  writer.add(Kind.mark, "", mark);
  const bounds = [writer.end];
  let leafAt = writer.end;
  for (const i of byKey) {
    writer.addChange(keys[i] as string, values[i], i, commands[i] as number);
    if (writer.end - leafAt >= leafBytes || writer.end === length) bounds.push((leafAt = writer.end));
  }
  return { mark, records: writer.bytes, bounds: Uint32Array.from(bounds) };
}

export function changesRoot(hash: Hash, records: Uint8Array, bounds: Uint32Array): Uint8Array {
  const leaves = Array.from(bounds.subarray(1), (end, i) => hash(records.subarray(bounds[i], end)));
  return new MerkleTree(hash, leaves).root;
}

/** The history with one more block's changes in it. */
export function nextHistory(hash: Hash, mark: Uint8Array, root: Uint8Array): Uint8Array {
  return hash(packFields("changes", [mark, root]));
}
