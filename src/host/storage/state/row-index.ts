/**
 * Maps each key to its row's place in the state's log, and holds the log's own rows beside them.
 *
 * LevelDB's binding checks no checksum, and a compaction gives damaged rows good ones. So the index
 * keeps a sum over its rows for each first byte of their keys, and `audit` adds them up again.
 */
import type { RecordReader } from "../../../core/rules/records.js";
import type { Row } from "../../../core/rules/rows.js";
import type { StateView } from "../../../core/snapshot-store.js";
import type { Places } from "../../../core/rules/stream.js";
import { asBuffer, copyBytes, NO_BYTES } from "../../../formats/bytes.js";
import { KIB } from "../../../formats/limits.js";
import type { Writes } from "./backend.js";
import type { KeyCache } from "./key-cache.js";
import { PackedRows } from "./packed-rows.js";
import {
  barePlaceOf,
  beginsInline,
  isInline,
  lengthOf,
  offsetOf,
  PLACE_BYTES,
  placeOf,
  segmentOf,
} from "./places.js";
import { rowChecksum, shortChecksum } from "./row-checksum.js";
import type { WriteBehindState } from "./write-behind.js";

/** The first bytes of keys: the engine's rows, the application's, and the log's own. */
export const PARTS = [0, 1, 2] as const;
export type Part = (typeof PARTS)[number];
export const LOG_PART = 2;
/** The three sums. Empty in an index that has just been built, and not yet added up. */
export const SUMS_ROW = "\x03";
export const UNSUMMED: Row = [SUMS_ROW, NO_BYTES];

/** Has room for any key. */
const spelled = Buffer.alloc(2 ** 16);

const PAGE = { rowsMax: 4096, bytesMax: 512 * KIB };

function keySumOf(key: string): number {
  return shortChecksum(0, spelled, 0, spelled.write(key, "latin1"));
}

/** What a row adds to its part's sum. */
function termOf(keySum: number, value: Uint8Array | undefined): number {
  if (!value) return 0;
  const isShort = value.length <= PLACE_BYTES;
  return isShort
    ? shortChecksum(keySum, value, 0, value.length)
    : keySum ^ rowChecksum(value, 0, value.length);
}

/** Adds up one part of the index. `onPage` is given each page, and the step that goes on. */
export function addUp(
  view: StateView,
  part: Part,
  onPage: (rows: Row[], next: () => void) => void,
  done: (sum: number) => void,
): void {
  const end = String.fromCharCode(part + 1);
  let sum = 0;
  const readFrom = (start: string): void =>
    view.scan({ start, end, ...PAGE }, (rows, more) => {
      for (const [key, value] of rows) sum = (sum + termOf(keySumOf(key), value)) | 0;
      onPage(rows, () => (more ? readFrom(`${rows.at(-1)?.[0]}\0`) : done(sum)));
    });
  readFrom(String.fromCharCode(part));
}

export class RowIndex implements Places {
  /** Those of the rows that the store has been given. Undefined until they are known. */
  sums: Int32Array | undefined;
  /** What has changed since the last block. The store takes it together with the next. */
  private batch = new Map<string, Uint8Array | undefined>();
  /** The same of the rows that are not inline, for as long as the cache has them all. */
  private packed = new PackedRows();
  private readonly batchSums = new Int32Array(PARTS.length);
  private cache: KeyCache | undefined;

  constructor(private readonly store: Pick<WriteBehindState, "get" | "applyWith">) {
    const stored = store.get(SUMS_ROW) ?? Buffer.alloc(4 * PARTS.length);
    if (stored.length !== 4 * PARTS.length) return;
    this.sums = Int32Array.from(PARTS, (part) => asBuffer(stored).readInt32BE(4 * part));
  }

  /** The cache must have been offered every row that is not inline, or say that it has not. */
  useCache(cache: KeyCache): void {
    this.cache = cache;
  }

  /** The place is good until the next call. */
  get(key: string): Uint8Array | undefined {
    const cache = this.cacheFor(key);
    return cache?.get(key) ?? (cache?.complete ? undefined : this.uncached(key));
  }

  expect(records: Uint8Array, offset: number): number {
    return this.cache?.expect(records, offset) ?? Infinity;
  }

  note(record: RecordReader, segment: number, offset: number): number | undefined {
    const { bytes, keyAt, valueAt } = record;
    const part = bytes[keyAt] as number;
    const cache = this.cacheAt(bytes, keyAt);
    const place = cache
      ? barePlaceOf(record, segment, offset)
      : placeOf(record.key, record, segment, offset);
    let before = cache?.swapAt(bytes, keyAt, valueAt, place);
    if (!cache?.complete) {
      this.unpack();
      const { key } = record;
      before ??= this.uncached(key);
      this.batch.set(key, cache && place ? copyBytes(place) : place);
    } else if (before || place) this.packed.add(bytes, keyAt, valueAt, place);
    account(this.batchSums, part, shortChecksum(0, bytes, keyAt, valueAt), before, place);
    return before && lengthOf(before);
  }

  isLatest(record: RecordReader, segment: number): boolean {
    const { bytes, keyAt, valueAt } = record;
    const cache = this.cacheAt(bytes, keyAt);
    const place = cache?.complete ? cache.getAt(bytes, keyAt, valueAt) : this.get(record.key);
    return place !== undefined && segmentOf(place) === segment && offsetOf(place) === keyAt;
  }

  /** A row's place if memory has it. Cleaning may have moved it since the last block. */
  known(key: string): Uint8Array | undefined {
    return this.cacheFor(key)?.get(key) ?? this.batch.get(key);
  }

  /** Gives the store what has changed, as one block. */
  commit(ready: () => void): void {
    const { batch, packed, batchSums, sums } = this;
    sums?.forEach((sum, part) => (sums[part] = sum + (batchSums[part] as number)));
    batchSums.fill(0);
    this.batch = new Map();
    this.packed = new PackedRows();
    this.store.applyWith(batch, packed, ready);
  }

  /** The rows that end a write of the store: these of the log's own, and the sums. */
  closing(rows: Writes): Writes {
    const { sums } = this;
    if (!sums) return rows;
    for (const [key, value] of rows)
      account(sums, LOG_PART, keySumOf(key), this.store.get(key), value);
    const encoded = Buffer.alloc(4 * PARTS.length);
    sums.forEach((sum, part) => encoded.writeInt32BE(sum, 4 * part));
    return new Map(rows).set(SUMS_ROW, encoded);
  }

  private cacheFor(key: string): KeyCache | undefined {
    return isInline(key) ? undefined : this.cache;
  }

  private cacheAt(bytes: Uint8Array, keyAt: number): KeyCache | undefined {
    return beginsInline(bytes[keyAt], bytes[keyAt + 1]) ? undefined : this.cache;
  }

  private unpack(): void {
    if (this.packed.count === 0 || this.cache?.complete) return;
    for (const [key, place] of this.packed) this.batch.set(key, place);
    this.packed = new PackedRows();
  }

  private uncached(key: string): Uint8Array | undefined {
    return this.batch.get(key) ?? (this.batch.has(key) ? undefined : this.store.get(key));
  }
}

function account(
  sums: Int32Array,
  part: number,
  keySum: number,
  before: Uint8Array | undefined,
  after: Uint8Array | undefined,
): void {
  sums[part] = (sums[part] as number) + termOf(keySum, after) - termOf(keySum, before);
}
