/**
 * Maps each key to its row's place in the state's log, and holds the log's own rows beside them.
 *
 * LevelDB's binding checks no checksum, and a compaction gives damaged rows good ones. So the index
 * keeps a sum over its rows for each first byte of their keys, and `audit` adds them up again.
 */
import type { RecordReader } from "../../../core/rules/records.js";
import { APPLICATION_PREFIX, type Row } from "../../../core/rules/rows.js";
import type { StateView } from "../../../core/snapshot-store.js";
import type { Places } from "../../../core/rules/stream.js";
import { asBuffer, NO_BYTES } from "../../../formats/bytes.js";
import { KIB } from "../../../formats/limits.js";
import { crc32 } from "../checksum.js";
import type { Writes } from "./backend.js";
import type { KeyCache } from "./key-cache.js";
import { lengthOf, offsetOf, PLACE_BYTES, placeOf, segmentOf } from "./places.js";
import type { WriteBehindState } from "./write-behind.js";

/** The first bytes of keys: the engine's rows, the application's, and the log's own. */
export const PARTS = [0, 1, 2] as const;
export type Part = (typeof PARTS)[number];
export const LOG_PART = 2;
/** The three sums. Empty in an index that has just been built, and not yet added up. */
export const SUMS_ROW = "\x03";
export const UNSUMMED: Row = [SUMS_ROW, NO_BYTES];

const PAGE = { rowsMax: 4096, bytesMax: 512 * KIB };

/** FNV-1a, and for long values CRC-32. Either shows any change to one byte. */
function checksum(key: string, value: Uint8Array): number {
  let sum = value.length;
  for (let i = 0; i < key.length; i++) sum = Math.imul(sum ^ key.charCodeAt(i), 0x01000193);
  if (value.length > PLACE_BYTES) return crc32(value, sum >>> 0) | 0;
  for (let i = 0; i < value.length; i++) sum = Math.imul(sum ^ (value[i] as number), 0x01000193);
  return sum;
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
      for (const [key, value] of rows) sum = (sum + checksum(key, value)) | 0;
      onPage(rows, () => (more ? readFrom(`${rows.at(-1)?.[0]}\0`) : done(sum)));
    });
  readFrom(String.fromCharCode(part));
}

export class RowIndex implements Places {
  /** Those of the rows that the store has been given. Undefined until they are known. */
  sums: Int32Array | undefined;
  /** What has changed since the last block. The store takes it together with the next. */
  private batch = new Map<string, Uint8Array | undefined>();
  private readonly batchSums = new Int32Array(PARTS.length);
  private cache: KeyCache | undefined;

  constructor(private readonly store: Pick<WriteBehindState, "get" | "apply">) {
    const stored = store.get(SUMS_ROW) ?? Buffer.alloc(4 * PARTS.length);
    if (stored.length !== 4 * PARTS.length) return;
    this.sums = Int32Array.from(PARTS, (part) => asBuffer(stored).readInt32BE(4 * part));
  }

  /** The cache must have been offered every row of the application, or say that it has not. */
  useCache(cache: KeyCache): void {
    this.cache = cache;
  }

  /** The place is good until the next call. */
  get(key: string): Uint8Array | undefined {
    const cache = this.cacheFor(key);
    return cache?.get(key) ?? (cache?.complete ? undefined : this.uncached(key));
  }

  note(key: string, record: RecordReader, segment: number, offset: number): number | undefined {
    const place = placeOf(key, record, segment, offset);
    const cache = this.cacheFor(key);
    const complete = cache?.complete;
    const before = cache?.swap(key, place) ?? (complete ? undefined : this.uncached(key));
    if (before || place) this.batch.set(key, place);
    account(this.batchSums, key, before, place);
    return before && lengthOf(before);
  }

  isLatest(key: string, segment: number, offset: number): boolean {
    const place = this.get(key);
    return place !== undefined && segmentOf(place) === segment && offsetOf(place) === offset;
  }

  /** The place of a row that has been moved since the last block. */
  moved(key: string): Uint8Array | undefined {
    return this.batch.get(key);
  }

  /** Gives the store what has changed, as one block. */
  commit(ready: () => void): void {
    const { batch, batchSums, sums } = this;
    sums?.forEach((sum, part) => (sums[part] = sum + (batchSums[part] as number)));
    batchSums.fill(0);
    this.batch = new Map();
    this.store.apply(batch, ready);
  }

  /** The rows that end a write of the store: these of the log's own, and the sums. */
  closing(rows: Writes): Writes {
    const { sums } = this;
    if (!sums) return rows;
    for (const [key, value] of rows) account(sums, key, this.store.get(key), value);
    const encoded = Buffer.alloc(4 * PARTS.length);
    sums.forEach((sum, part) => encoded.writeInt32BE(sum, 4 * part));
    return new Map(rows).set(SUMS_ROW, encoded);
  }

  private cacheFor(key: string): KeyCache | undefined {
    return key[0] === APPLICATION_PREFIX ? this.cache : undefined;
  }

  private uncached(key: string): Uint8Array | undefined {
    return this.batch.get(key) ?? (this.batch.has(key) ? undefined : this.store.get(key));
  }
}

function account(
  sums: Int32Array,
  key: string,
  before: Uint8Array | undefined,
  after: Uint8Array | undefined,
): void {
  const part = key.charCodeAt(0);
  const change = (after ? checksum(key, after) : 0) - (before ? checksum(key, before) : 0);
  sums[part] = (sums[part] as number) + change;
}
