/** What the application writes in one block under version 2: every write in order, with nothing merged. */
import { asBuffer } from "../../formats/bytes.js";
import { MIB } from "../../formats/limits.js";
import type { Hash } from "../../formats/signed-bytes.js";
import { type Mark, sealChanges, type SealedChanges } from "./change-tree.js";
import type { Pooling } from "./pooling.js";
import { CHANGE_HEADER_BYTES, RecordReader, writeChange } from "./records.js";

/** The last block's buffer, if it was no larger than this. Memory that is used again is in the cache. */
const SPARE_BYTES_MAX = 8 * MIB;
const FIRST_BYTES = 4096;

let spare: Buffer | undefined;

/**
 * The changes lie in one buffer, as the records that they will be. Most are never read within their
 * block, so they are indexed by key only when something is.
 */
export class Changes {
  bytes: Buffer = Buffer.alloc(0);
  /** Where each record begins, and where the last one ends. */
  readonly bounds = [0];
  /** Which of the block's application commands runs, from 0. */
  private command = 0;
  /** By key, the number of its last change among those indexed. */
  private readonly latest = new Map<string, number>();
  /** For each change that is indexed, the one before it to its key, or -1. */
  private readonly replaced: number[] = [];

  get count(): number {
    return this.bounds.length - 1;
  }

  /** How many keys have changed. */
  get keyCount(): number {
    return this.indexed().size;
  }

  /** `key` is the application's own, without the prefix of its rows. Undefined deletes. Both are copied. */
  add(key: Uint8Array, value: Uint8Array | undefined): void {
    const { count, bounds } = this;
    const start = bounds[count] as number;
    const end = start + CHANGE_HEADER_BYTES + 1 + key.length + (value?.length ?? 0);
    if (end > this.bytes.length) this.grow(start, end);
    writeChange(this.bytes, start, key, value, count, this.command);
    bounds.push(end);
  }

  nextCommand(): void {
    this.command++;
  }

  /** The last change to a row, if there is one. It is good until the next is added. */
  find(row: string): RecordReader | undefined {
    const number = this.count > 0 ? this.indexed().get(row) : undefined;
    return number === undefined ? undefined : this.recordOf(number);
  }

  /** The last change to each row from `start` to before `end`. */
  *between(start: string, end: string): Iterable<[string, RecordReader]> {
    for (const [row, number] of this.indexed()) {
      if (row >= start && row < end) yield [row, this.recordOf(number)];
    }
  }

  truncate(count: number): void {
    const { latest, replaced } = this;
    while (replaced.length > count) {
      const { key } = this.recordOf(replaced.length - 1);
      const before = replaced.pop() as number;
      if (before < 0) latest.delete(key);
      else latest.set(key, before);
    }
    this.bounds.length = count + 1;
  }

  /** Nothing is read or added afterwards. `done` is called at once, unless a pool has the work. */
  seal(
    hash: Hash,
    leafBytes: number,
    before: Mark,
    pooling: Pooling | undefined,
    done: (sealed: SealedChanges) => void,
  ): void {
    const { bytes, count } = this;
    const finish = (sealed: SealedChanges, used: Uint8Array): void => {
      if (count > 0 && used.length <= SPARE_BYTES_MAX) spare = asBuffer(used);
      done(sealed);
    };
    if (!pooling || (this.bounds[count] as number) <= pooling.leastBytes)
      return finish(sealChanges(hash, leafBytes, before, this), bytes);
    const bounds = new Uint32Array(this.bounds);
    const transfer = [bytes.buffer as ArrayBuffer, bounds.buffer];
    const job = { leafBytes, before, bytes, bounds, count, transfer };
    pooling.run({ kind: "seal-changes", ...job }, (sealed) => finish(sealed, sealed.bytes));
  }

  private recordOf(number: number): RecordReader {
    const record = new RecordReader(this.bytes);
    record.end = this.bounds[number] as number;
    record.next();
    return record;
  }

  private indexed(): ReadonlyMap<string, number> {
    const { latest, replaced } = this;
    for (let number = replaced.length; number < this.count; number++) {
      const { key } = this.recordOf(number);
      // The stack may overflow in any call, and the command goes on. So the last step is none.
      const before = latest.get(key) ?? -1;
      latest.set(key, number);
      replaced[number] = before;
    }
    return latest;
  }

  private grow(filled: number, needed: number): void {
    const length = Math.max(FIRST_BYTES, 2 * this.bytes.length, needed);
    const grown = spare && spare.length >= needed ? spare : Buffer.allocUnsafeSlow(length);
    grown.set(this.bytes.subarray(0, filled));
    spare = undefined;
    this.bytes = grown;
  }
}
