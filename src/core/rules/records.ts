/**
 * The records of the state's log, in version 2. Each is its kind (1 byte), the key's length (2) and
 * the value's (4), then for a change its order (4) and command (4), then the key and the value.
 */
import { assert } from "../../formats/assert.js";
import { asBuffer } from "../../formats/bytes.js";

/** None begins a node of a Merkle tree, so records can be hashed as its leaves. */
export const Kind = {
  /** Comes before a block's changes. It has no key. */
  mark: 16,
  /** A change: one write of one command of the application. */
  put: 17,
  delete: 18,
  /** A row that is no news to a watcher: the engine's own, or one that was moved or restored. */
  keep: 19,
  /** Deletes a row of the engine. */
  drop: 20,
} as const;
export type Kind = (typeof Kind)[keyof typeof Kind];

export const HEADER_BYTES = 7;
export const CHANGE_HEADER_BYTES = HEADER_BYTES + 8;

/** The first byte of the keys of its rows. */
const APPLICATION_STREAM = 1;

function isChange(kind: number): boolean {
  return kind === Kind.put || kind === Kind.delete;
}

function writeWord(out: Uint8Array, at: number, word: number): void {
  out[at] = word >>> 24;
  out[at + 1] = word >>> 16;
  out[at + 2] = word >>> 8;
  out[at + 3] = word;
}

/** A longer key is quicker to write with a call. */
const SPELLED_LENGTH_MAX = 32;

/** Fills a buffer whose length is known beforehand. */
export class RecordWriter {
  readonly bytes: Buffer;
  end = 0;

  constructor(length: number) {
    this.bytes = Buffer.allocUnsafe(length);
  }

  /** Of any kind but a change. */
  add(kind: Kind, key: string, value: Uint8Array | undefined): void {
    const { bytes, end } = this;
    const keyAt = end + HEADER_BYTES;
    bytes[end] = kind;
    bytes[end + 1] = key.length >>> 8;
    bytes[end + 2] = key.length;
    writeWord(bytes, end + 3, value?.length ?? 0);
    if (key.length > SPELLED_LENGTH_MAX) bytes.write(key, keyAt, "latin1");
    else for (let i = 0; i < key.length; i++) bytes[keyAt + i] = key.charCodeAt(i);
    if (value) bytes.set(value, keyAt + key.length);
    this.end = keyAt + key.length + (value?.length ?? 0);
  }

  /** The row of another record, as one that is no news. */
  addKept({ bytes: source, start, keyAt, end }: RecordReader): void {
    const { bytes } = this;
    bytes[this.end] = Kind.keep;
    for (let i = 1; i < HEADER_BYTES; i++) bytes[this.end + i] = source[start + i] as number;
    this.end += HEADER_BYTES + source.copy(bytes, this.end + HEADER_BYTES, keyAt, end);
  }
}

/** `order` counts the block's changes as they were made, and `command` its commands, from 0. */
export function writeChange(
  out: Uint8Array,
  at: number,
  key: Uint8Array,
  value: Uint8Array | undefined,
  order: number,
  command: number,
): void {
  const keyAt = at + CHANGE_HEADER_BYTES + 1;
  out[at] = value ? Kind.put : Kind.delete;
  out[at + 1] = (1 + key.length) >>> 8;
  out[at + 2] = 1 + key.length;
  writeWord(out, at + 3, value?.length ?? 0);
  writeWord(out, at + HEADER_BYTES, order);
  writeWord(out, at + HEADER_BYTES + 4, command);
  out[keyAt - 1] = APPLICATION_STREAM;
  out.set(key, keyAt);
  if (value) out.set(value, keyAt + key.length);
}

type Rows =
  | readonly (readonly [string, Uint8Array | undefined])[]
  | ReadonlyMap<string, Uint8Array | undefined>;

/** Rows as records of the kinds `keep` and `drop`. */
export function plainRecords(rows: Rows): Buffer {
  let length = 0;
  for (const row of rows) length += HEADER_BYTES + row[0].length + (row[1]?.length ?? 0);
  const writer = new RecordWriter(length);
  for (const row of rows) writer.add(row[1] ? Kind.keep : Kind.drop, row[0], row[1]);
  return writer.bytes;
}

/** Whether bytes from outside are whole records of one stream, which a RecordReader can take. */
export function isSegment(data: Uint8Array, stream: 0 | 1): boolean {
  const bytes = asBuffer(data);
  const kinds: number[] =
    stream === 0 ? [Kind.keep, Kind.drop] : [Kind.mark, Kind.put, Kind.delete, Kind.keep];
  let at = 0;
  while (at + HEADER_BYTES <= bytes.length) {
    const [kind, keyLength] = [bytes[at] as number, bytes.readUInt16BE(at + 1)];
    const keyAt = at + (isChange(kind) ? CHANGE_HEADER_BYTES : HEADER_BYTES);
    const keyFits = kind === Kind.mark ? keyLength === 0 : keyLength > 0 && bytes[keyAt] === stream;
    if (!kinds.includes(kind) || !keyFits) return false;
    at = keyAt + keyLength + bytes.readUInt32BE(at + 3);
  }
  return at === bytes.length;
}

/** Steps through records that a correct replica wrote. Its fields are those of the one in hand. */
export class RecordReader {
  readonly bytes: Buffer;
  kind = 0;
  start = 0;
  keyAt = 0;
  valueAt = 0;
  end = 0;

  constructor(bytes: Uint8Array) {
    this.bytes = asBuffer(bytes);
  }

  /** False after the last. */
  next(): boolean {
    const { bytes, end: start } = this;
    if (start === bytes.length) return false;
    this.start = start;
    this.kind = bytes[start] as number;
    this.keyAt = start + (isChange(this.kind) ? CHANGE_HEADER_BYTES : HEADER_BYTES);
    this.valueAt = this.keyAt + bytes.readUInt16BE(start + 1);
    this.end = this.valueAt + bytes.readUInt32BE(start + 3);
    assert(this.end <= bytes.length, "a record ends within its segment");
    return true;
  }

  /** It gives its key a value. */
  get isRow(): boolean {
    return this.kind === Kind.put || this.kind === Kind.keep;
  }

  get key(): string {
    return this.bytes.toString("latin1", this.keyAt, this.valueAt);
  }

  get value(): Buffer {
    return this.bytes.subarray(this.valueAt, this.end);
  }

  /** Of a change. */
  get order(): number {
    return this.bytes.readUInt32BE(this.start + HEADER_BYTES);
  }

  get command(): number {
    return this.bytes.readUInt32BE(this.start + HEADER_BYTES + 4);
  }
}
