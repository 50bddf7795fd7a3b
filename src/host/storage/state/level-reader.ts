/**
 * Reads a range of a LevelDB database as it was at one moment, without holding a snapshot.
 *
 * classic-level ships LevelDB 1.20. A compaction that starts while a snapshot is held keeps several
 * versions of a key, and may part them between two tables. A later one can then move the newer table
 * down alone, after which a get finds the older version (google/leveldb#320). Every iterator of the
 * binding holds a snapshot unless it is lent one, but LevelDB needs it only to make the iterator,
 * which from then on pins the tables that it reads. So the snapshot is released at once.
 */
import type { ClassicLevel, Iterator } from "classic-level";
import type { Range, Row } from "../../../core/rules/rows.js";
import { toKey } from "../../../formats/bytes.js";
import { KIB } from "../../../formats/limits.js";

export type Level = ClassicLevel<Buffer, Uint8Array>;

/** classic-level keeps an iterator's last read until the iterator is collected, closed or not. */
const READ_BYTES_MAX = 256 * KIB;
const READ_ROWS_MAX = 64 * KIB;

export class LevelReader {
  private readonly iterator: Iterator<Level, Buffer, Uint8Array>;
  private readonly released: Promise<void>;
  /** Rows that were read ahead, the next one last. */
  private ahead: Row[] = [];
  /** The iterator and `ahead` hold every row from this key on. */
  private from: string;

  constructor(db: Level, start: string, end: string) {
    const snapshot = db.snapshot();
    // The iterator calls these around each read, and they would refuse a closed snapshot.
    snapshot.ref = snapshot.unref = () => undefined;
    this.iterator = db.iterator({
      gte: Buffer.from(start, "latin1"),
      lt: Buffer.from(end, "latin1"),
      highWaterMarkBytes: READ_BYTES_MAX,
      snapshot,
    });
    this.released = snapshot.close();
    this.from = start;
  }

  /** One at a time, within the reader's range. Cheapest when it begins where the last one ended. */
  async scan({ start, end, rowsMax, bytesMax }: Range): Promise<[rows: Row[], more: boolean]> {
    if (start < this.from) {
      this.iterator.seek(Buffer.from(start, "latin1"));
      this.ahead = [];
      this.from = start;
    }
    const rows: Row[] = [];
    let bytes = 0;
    for (;;) {
      const room = bytes < bytesMax ? rowsMax - rows.length : 0;
      if (this.ahead.length === 0) await this.read(Math.min(room, READ_ROWS_MAX) + 1);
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

  async close(): Promise<void> {
    await Promise.all([this.released, this.iterator.close()]);
  }

  private async read(rowsMax: number): Promise<void> {
    const entries = await this.iterator.nextv(rowsMax);
    this.ahead = entries.map(([key, value]): Row => [toKey(key), value]).reverse();
  }
}
