import { asBuffer } from "../../../formats/bytes.js";
import { KIB } from "../../../formats/limits.js";

const FIRST_BYTES = KIB;
/** The key's length (2), and one more than the value's, or 0 for a deletion (4). */
const HEADER_BYTES = 6;
/** A longer value is quicker to copy with a call. */
const LOOPED_BYTES_MAX = 16;

/**
 * Writes to LevelDB, in order, as bytes. Most go there without anyone's asking for them, and as strings
 * in a map they would outlive the garbage collector's cheap passes.
 */
export class PackedRows implements Iterable<readonly [string, Uint8Array | undefined]> {
  count = 0;
  /** Where those begin that delete. */
  private readonly deletions: number[] = [];
  private length = 0;
  private buffer: Buffer = Buffer.alloc(0);

  /** To be read only. */
  static of(bytes: Uint8Array): PackedRows {
    const rows = new PackedRows();
    [rows.buffer, rows.length] = [asBuffer(bytes), bytes.length];
    return rows;
  }

  get bytes(): Uint8Array {
    return this.buffer.subarray(0, this.length);
  }

  /** The key is a stretch of `source`. Without a value it is deleted. */
  add(source: Uint8Array, start: number, end: number, value: Uint8Array | undefined): void {
    let at = this.addRow(end - start, value);
    const { buffer } = this;
    for (let i = start; i < end; i++) buffer[at++] = source[i] as number;
  }

  set(key: string, value: Uint8Array | undefined): void {
    const at = this.addRow(key.length, value);
    this.buffer.write(key, at, "latin1");
  }

  deletedKeys(): string[] {
    return this.deletions.map((at) => this.keyIn(at));
  }

  forEach(visit: (key: Buffer, value: Buffer | undefined) => unknown): void {
    for (let at = 0; at < this.length; at = this.endOf(at)) {
      visit(this.buffer.subarray(at + HEADER_BYTES, this.valueAt(at)), this.valueIn(at));
    }
  }

  *[Symbol.iterator](): Iterator<readonly [string, Uint8Array | undefined]> {
    for (let at = 0; at < this.length; at = this.endOf(at)) {
      yield [this.keyIn(at), this.valueIn(at)];
    }
  }

  /** Writes all but the key, and gives the place for that. */
  private addRow(keyLength: number, value: Uint8Array | undefined): number {
    const start = this.length;
    const valueAt = start + HEADER_BYTES + keyLength;
    const valueLength = value ? value.length : 0;
    if (valueAt + valueLength > this.buffer.length) {
      const grown = Buffer.allocUnsafe(Math.max(FIRST_BYTES, 4 * start, valueAt + valueLength));
      grown.set(this.bytes);
      this.buffer = grown;
    }
    const { buffer } = this;
    const mark = value ? 1 + valueLength : 0;
    buffer[start] = keyLength >>> 8;
    buffer[start + 1] = keyLength;
    for (let i = 0; i < 4; i++) buffer[start + 2 + i] = mark >>> (24 - 8 * i);
    if (!value) this.deletions.push(start);
    else if (valueLength > LOOPED_BYTES_MAX) buffer.set(value, valueAt);
    else for (let i = 0; i < valueLength; i++) buffer[valueAt + i] = value[i] as number;
    this.length = valueAt + valueLength;
    this.count++;
    return start + HEADER_BYTES;
  }

  private keyIn(start: number): string {
    return this.buffer.toString("latin1", start + HEADER_BYTES, this.valueAt(start));
  }

  private valueAt(start: number): number {
    return start + HEADER_BYTES + this.buffer.readUInt16BE(start);
  }

  private endOf(start: number): number {
    return this.valueAt(start) + Math.max(0, this.buffer.readUInt32BE(start + 2) - 1);
  }

  private valueIn(start: number): Buffer | undefined {
    const deleted = this.buffer.readUInt32BE(start + 2) === 0;
    return deleted ? undefined : this.buffer.subarray(this.valueAt(start), this.endOf(start));
  }
}
