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

export interface RecordedChanges {
  readonly records: Buffer;
  /** The history with these changes in it. Blocks without any leave no trace there. */
  readonly history: Uint8Array;
}

/**
 * The mark, and then the changes by key. Those of one key keep their order, so the later still wins.
 * They are hashed as a tree whose leaves are runs of records, each ended by the one that brings it to
 * `leafBytes`. So a few neighbouring leaves show all that a block did to the keys with one prefix.
 */
export function recordChanges(
  hash: Hash,
  leafBytes: number,
  { height, sequence, history }: Mark,
  { keys, values, commands }: Changes,
): RecordedChanges {
  if (keys.length === 0) return { records: Buffer.alloc(0), history };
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
  const leaves: Uint8Array[] = [];
  let leafAt = writer.end;
  for (const i of byKey) {
    writer.addChange(keys[i] as string, values[i], i, commands[i] as number);
    if (writer.end - leafAt < leafBytes && writer.end < length) continue;
    leaves.push(hash(writer.bytes.subarray(leafAt, writer.end)));
    leafAt = writer.end;
  }
  const { root } = new MerkleTree(hash, leaves);
  return { records: writer.bytes, history: hash(packFields("changes", [mark, root])) };
}
