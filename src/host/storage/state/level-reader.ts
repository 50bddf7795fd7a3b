/**
 * Reads a range of a LevelDB database as it was at one moment, without holding a snapshot.
 *
 * classic-level ships LevelDB 1.20. A compaction that starts while a snapshot is held keeps several
 * versions of a key, and may part them between two tables. A later one can then move the newer table
 * down alone, after which a get finds the older version (google/leveldb#320). Every iterator of the
 * binding holds a snapshot unless it is lent one, but LevelDB needs it only to make the iterator,
 * which from then on pins the tables that it reads. So the snapshot is released at once.
 */
import type { ClassicLevel, Iterator, IteratorOptions } from "classic-level";
import type { Range, Row } from "../../../core/rules/rows.js";
import { KEYS_END } from "../../../core/snapshot-store.js";
import { toKey } from "../../../formats/bytes.js";
import { KIB } from "../../../formats/limits.js";

export type Level = ClassicLevel<Buffer, Uint8Array>;

const READ_BYTES_MAX = 256 * KIB;
/** The binding sets room aside for every row that is asked for, so reads grow with what is found. */
const READ_ROWS_MIN = 128;
const READ_ROWS_MAX = 64 * KIB;
const READ_GROWTH = 8;
/** A last read that is smaller is left to the garbage collector. */
const LEFT_BYTES_MAX = 4 * KIB;

/** What a reader has passed over, from `start` to the first row at or after `reached`. */
export interface Stretch {
  readonly start: string;
  reached: string;
  rows: number;
  bytes: number;
  readMs: number;
}

type Page = [rows: Row[], more: boolean];
type LevelIterator = Iterator<Level, Buffer, Uint8Array>;

function openIterator(
  db: Level,
  options: IteratorOptions<Buffer, Uint8Array>,
): [iterator: LevelIterator, released: Promise<void>] {
  const snapshot = db.snapshot();
  // The iterator calls these around each read, and they would refuse a closed snapshot.
  snapshot.ref = snapshot.unref = () => undefined;
  return [db.iterator({ ...options, snapshot }), snapshot.close()];
}

/** The key of the first row at or after `start`, or else the end of all keys. */
export async function firstKeyFrom(db: Level, start: string): Promise<string> {
  const [iterator, released] = openIterator(db, {
    gte: Buffer.from(start, "latin1"),
    values: false,
    limit: 1,
  });
  const [[entry]] = await Promise.all([iterator.all(), released]);
  return entry ? toKey(entry[0]) : KEYS_END;
}

export class LevelReader {
  readonly stretch: Stretch;
  private readonly iterator: LevelIterator;
  private readonly signal = new AbortController().signal;
  /** A key of the last read, if that was large. */
  private largeReadAt: Buffer | undefined;
  private scanning: Promise<void> | undefined;
  private readonly released: Promise<void>;
  /** Rows that were read ahead, the next one last. */
  private ahead: Row[] = [];
  /** The iterator and `ahead` hold every row from this key on. */
  private from: string;

  constructor(
    db: Level,
    start: string,
    private readonly end: string,
  ) {
    [this.iterator, this.released] = openIterator(db, {
      gte: Buffer.from(start, "latin1"),
      lt: Buffer.from(end, "latin1"),
      highWaterMarkBytes: READ_BYTES_MAX,
      signal: this.signal,
    });
    this.stretch = { start, reached: start, rows: 0, bytes: 0, readMs: 0 };
    this.from = start;
  }

  /** One at a time, within the reader's range. Cheapest when it begins where the last one ended. */
  scan(range: Range): Promise<Page> {
    const page = this.readPage(range);
    this.scanning = Promise.allSettled([page]).then(() => undefined);
    return page;
  }

  async close(): Promise<void> {
    await this.scanning;
    if (this.largeReadAt) await this.dropLastRead(this.largeReadAt);
    await Promise.all([this.released, this.iterator.close()]);
  }

  private async readPage({ start, end, rowsMax, bytesMax }: Range): Promise<Page> {
    if (start < this.from) {
      this.iterator.seek(Buffer.from(start, "latin1"));
      this.ahead = [];
      this.from = start;
    }
    const rows: Row[] = [];
    let bytes = 0;
    for (;;) {
      const room = bytes < bytesMax ? rowsMax - rows.length : 0;
      if (this.ahead.length === 0) await this.read(room + 1);
      const row = this.ahead.at(-1);
      if (!row || row[0] >= end) return [rows, false];
      const [key, value] = row;
      if (key >= start) {
        if (room <= 0) return [rows, true];
        rows.push(row);
        bytes += key.length + value.length;
      }
      this.ahead.pop();
      this.from = `${key}\0`;
    }
  }

  /**
   * The binding keeps a copy of an iterator's last read until a full garbage collection, closed or
   * not, and V8 does not know its size. Only another read frees it, and an aborted one takes nothing
   * in its place. The signal itself stays unaborted, or that read would never reach the binding.
   */
  private async dropLastRead(key: Buffer): Promise<void> {
    // An iterator that has ended reads again only after a seek.
    this.iterator.seek(key);
    this.signal.dispatchEvent(new Event("abort"));
    await this.iterator.nextv(1).catch((error: NodeJS.ErrnoException) => {
      if (error.code !== "LEVEL_ABORTED") throw error;
    });
  }

  private async read(rowsMax: number): Promise<void> {
    const { stretch } = this;
    const grown = Math.max(READ_ROWS_MIN, READ_GROWTH * stretch.rows);
    const beganMs = performance.now();
    const entries = await this.iterator.nextv(Math.min(rowsMax, grown, READ_ROWS_MAX));
    stretch.readMs += performance.now() - beganMs;
    this.ahead = entries.map(([key, value]): Row => [toKey(key), value]).reverse();
    const bytes = entries.reduce((sum, [key, value]) => sum + key.length + value.length, 0);
    if (entries[0]) this.largeReadAt = bytes > LEFT_BYTES_MAX ? entries[0][0] : undefined;
    stretch.rows += entries.length;
    stretch.bytes += bytes;
    // The last read may have gone on to look for a row after its last.
    stretch.reached = this.ahead[0] ? `${this.ahead[0][0]}\0` : this.end;
  }
}
