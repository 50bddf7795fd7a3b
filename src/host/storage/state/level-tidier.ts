/**
 * LevelDB keeps deleted rows until writes happen to compact them, and a scan steps over each, even
 * past the end of its range. This compacts the stretches where scans have met many.
 */
import { KIB } from "../../../formats/limits.js";
import type { Defer } from "../file-system.js";
import { firstKeyFrom, type Level, type Stretch } from "./level-reader.js";

/** A quicker scan met too few deleted rows to matter. A slower one may only have waited its turn. */
const SLOW_MS = 1;
/** LevelDB does not measure its write buffer, so one deletion in this many is remembered. */
const SAMPLE_ONE_IN = 256;
/** Enough to cover a write buffer full of deletions. */
const SAMPLES_MAX = 4096;
/** A stretch is compacted if it holds this many times what the scan found, and the least below. */
const WASTE_FACTOR = 4;
const WASTE_ROWS_MIN = 2048;
const WASTE_BYTES_MIN = 256 * KIB;
/** What LevelDB adds to a row in a table. */
const ROW_OVERHEAD_BYTES = 16;
/** Tidying takes at most a fifth of the time. */
const REST_FACTOR = 4;
const REST_MS_MIN = 100;

export interface TidierHost {
  readonly db: Level;
  readonly defer: Defer;
  /** Runs `work` unless the database has been given up, and keeps it open meanwhile. */
  use(work: () => Promise<void>, done: () => void): void;
  /** Deletes those of the keys that have no row, in turn with other writes. */
  deleteAbsent(keys: readonly string[]): Promise<void>;
}

export class LevelTidier {
  private deletions: string[] = [];
  private slowest: Stretch | undefined;
  private busy = false;

  constructor(private readonly host: TidierHost) {}

  noteDeletion(key: string): void {
    if (Math.random() * SAMPLE_ONE_IN >= 1) return;
    if (this.deletions.push(key) > SAMPLES_MAX) this.deletions.shift();
  }

  noteScan(stretch: Stretch): void {
    if (stretch.readMs > (this.slowest?.readMs ?? SLOW_MS)) this.slowest = stretch;
    if (!this.busy) this.next();
  }

  private next(): void {
    const { host, slowest } = this;
    this.slowest = undefined;
    this.busy = slowest !== undefined;
    if (!slowest) return;
    const beganMs = performance.now();
    host.use(
      () => this.tidy(slowest),
      () => {
        const restMs = REST_FACTOR * (performance.now() - beganMs);
        host.defer(Math.max(REST_MS_MIN, restMs), () => this.next());
      },
    );
  }

  private async tidy({ start, reached, rows, bytes }: Stretch): Promise<void> {
    const { db } = this.host;
    const end = await firstKeyFrom(db, reached);
    const [low, high] = [Buffer.from(start, "latin1"), Buffer.from(end, "latin1")];
    const elsewhere = this.deletions.filter((key) => key < start || key > end);
    const deletedRows = (this.deletions.length - elsewhere.length) * SAMPLE_ONE_IN;
    const foundBytes = bytes + rows * ROW_OVERHEAD_BYTES;
    if (deletedRows >= WASTE_FACTOR * rows + WASTE_ROWS_MIN) this.deletions = elsewhere;
    else if ((await db.approximateSize(low, high)) < WASTE_FACTOR * foundBytes + WASTE_BYTES_MIN) {
      return;
    }
    await db.compactRange(low, high);
    // The write buffer may have gone to the deepest level as it was. LevelDB rewrites a table there
    // only to merge a newer one into it, so it is given one that spans the stretch.
    await this.host.deleteAbsent([start, `${start}\0`, justBefore(end)]);
    await db.compactRange(low, high);
  }
}

/** A key below this one, with hardly any between them. */
function justBefore(key: string): string {
  const last = key.charCodeAt(key.length - 1);
  return key.slice(0, -1) + (last > 0 ? `${String.fromCharCode(last - 1)}\xff\xff\xff\xff` : "");
}
