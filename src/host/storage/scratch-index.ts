/** The index of a logged state in a scratch database: filling it, checking it, and reading by it. */
import { setImmediate as nextTurn } from "node:timers/promises";
import type { LogContents } from "../../core/rules/manifest.js";
import type { Row } from "../../core/rules/rows.js";
import { type PerStream, perStream } from "../../core/rules/stream.js";
import { toKey } from "../../formats/bytes.js";
import { MIB } from "../../formats/limits.js";
import { KEYS_END } from "../../core/snapshot-store.js";
import { PAGE, type ScratchDatabase } from "./scratch-database.js";
import type { Writes } from "./state/backend.js";
import type { StreamLedger } from "./state/ledger.js";
import { isInline, isValueAt, lengthOf, offsetOf, PLACE_BYTES, segmentOf } from "./state/places.js";
import { addUp, LOG_PART, PARTS, RowIndex } from "./state/row-index.js";
import type { SegmentFiles } from "./state/segments.js";

/** The log's own rows follow those of the state. */
export const ROWS_END = String.fromCharCode(LOG_PART);
const WRITE_ROWS = 32_768;
const WRITE_BYTES = 4 * MIB;

/** Writes the index's rows for one segment after another, gathered since each write costs a sync. */
export async function fillIndex(scratch: ScratchDatabase, pieces: Iterable<Writes>): Promise<void> {
  let batch = new Map<string, Uint8Array | undefined>();
  let bytes = 0;
  for (const piece of pieces) {
    for (const [key, place] of piece) {
      batch.set(key, place);
      bytes += key.length + (place?.length ?? 0);
    }
    await nextTurn();
    scratch.signal?.throwIfAborted();
    if (batch.size < WRITE_ROWS && bytes < WRITE_BYTES) continue;
    await scratch.write(batch);
    [batch, bytes] = [new Map<string, Uint8Array | undefined>(), 0];
  }
  await scratch.write(batch);
}

/** Whether the rows have the sums that the index gives for them. One that is new gives none. */
export async function addsUp({ backend, steps, signal }: ScratchDatabase): Promise<boolean> {
  const { sums } = new RowIndex({ get: (key) => backend.get(key), applyWith: () => undefined });
  if (!sums) return true;
  const view = backend.view("", KEYS_END);
  const onPage = (_: Row[], next: () => void): void => {
    signal?.throwIfAborted();
    next();
  };
  let isRight = true;
  for (const part of PARTS) {
    isRight &&=
      sums[part] === (await steps.take<number>((done) => addUp(view, part, onPage, done)));
  }
  view.close();
  return isRight;
}

/** Those of the two streams. None has a key that one changed bit could make of a row of version 1. */
export async function logRowsIn(scratch: ScratchDatabase): Promise<Row[]> {
  const rows: Row[] = [];
  for await (const page of scratch.pages(`${ROWS_END}\0`, `${ROWS_END}\x02`)) rows.push(...page);
  return rows;
}

/** Gives the value that a place stands for, or undefined to leave the row out. */
export type Resolve = (key: string, place: Uint8Array) => Uint8Array | undefined;

/** Turns pages of places into pages of rows. Large values make several of one. */
export async function* resolved(
  pages: AsyncIterable<Row[]>,
  resolve: Resolve,
): AsyncGenerator<Row[]> {
  for await (const places of pages) {
    let [rows, bytes]: [Row[], number] = [[], 0];
    for (const [key, place] of places) {
      const value = resolve(key, place);
      if (!value) continue;
      rows.push([key, value]);
      if ((bytes += value.length) < PAGE.bytesMax) continue;
      yield rows;
      [rows, bytes] = [[], 0];
    }
    yield rows;
  }
}

/** Reads rows at their places. Unlike a replica, it waits for no segment and stops at no damage. */
export class PlaceReader {
  constructor(
    private readonly ledgers: PerStream<StreamLedger>,
    private readonly files: Pick<SegmentFiles, "readPart">,
  ) {}

  contents(): LogContents {
    return perStream((stream) => {
      const { stored } = this.ledgers[stream];
      return {
        sealed: this.ledgers[stream].sealed(stored),
        tail: stored.tail,
        sizes: stored.sizes,
      };
    });
  }

  /** Undefined unless the key is there, and the value has its checksum. */
  readonly valueAt: Resolve = (key, place) => {
    if (place.length < PLACE_BYTES) return undefined;
    const value = isInline(key) ? place.subarray(PLACE_BYTES) : this.inSegment(key, place);
    return value && isValueAt(place, value) ? value : undefined;
  };

  private inSegment(key: string, place: Uint8Array): Uint8Array | undefined {
    const ledger = this.ledgers[key < "\x01" ? 0 : 1];
    const [offset, length] = [offsetOf(place), key.length + lengthOf(place)];
    const hash = ledger.hashes.get(segmentOf(place));
    const row = hash
      ? this.files.readPart(hash, offset, length)
      : ledger.stored.tail.subarray(offset, offset + length);
    return row && toKey(row.subarray(0, key.length)) === key ? row.subarray(key.length) : undefined;
  }
}
