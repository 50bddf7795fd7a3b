import { UnreadableRow } from "../../../core/events.js";
import type { LogContents } from "../../../core/rules/manifest.js";
import type { Range, Row, RowScanner } from "../../../core/rules/rows.js";
import {
  type BlockRecords,
  type PerStream,
  perStream,
  Stream,
  type StreamHead,
  type StreamRules,
  STREAMS,
} from "../../../core/rules/stream.js";
import type { StorageError } from "../../../files/errors.js";
import { toKey } from "../../../formats/bytes.js";
import type { Writes } from "./backend.js";
import type { StreamLedger } from "./ledger.js";
import { isInline, isValueAt, lengthOf, offsetOf, PLACE_BYTES, segmentOf } from "./places.js";
import type { RowIndex } from "./row-index.js";
import type { Segments } from "./segments.js";
import { type HashLater, UnnamedSegments } from "./unnamed.js";

/** A scan's first look at the index. Large values end it long before its count of rows does. */
const FIRST_PLACES = 128;
const PLACES_GROWTH = 8;

export interface LogParts {
  readonly rules: StreamRules;
  readonly segments: Segments;
  readonly hashLater?: HashLater | undefined;
  indexDamage(detail: string): StorageError;
}

/**
 * The two streams, with their index. Installing a snapshot makes a new one.
 *
 * Cleaning belongs to the block that comes next, but needs nothing of it, and so is done ahead. Until
 * that block ends it is in memory only: what is stored, and what a snapshot lists, is `settled`.
 */
export class OpenLog {
  /** As the last block left them. */
  settled: PerStream<StreamHead>;
  cleaningOwed: boolean;
  /** How much had been cleaned before the last block, and after it. */
  cleanedBytes: readonly [before: number, after: number];
  /** The segment that the last read found missing or damaged. */
  wanted: Uint8Array | undefined;
  private readonly streams: PerStream<Stream>;
  private readonly unnamed: PerStream<UnnamedSegments>;

  constructor(
    private readonly parts: LogParts,
    readonly index: RowIndex,
    private readonly ledgers: PerStream<StreamLedger>,
  ) {
    this.settled = perStream((stream) => ledgers[stream].stored);
    this.unnamed = perStream(
      (stream) =>
        new UnnamedSegments(parts.hashLater, (segment, data, hash) =>
          ledgers[stream].hashes.set(segment, parts.segments.add(data, hash)),
        ),
    );
    this.streams = perStream(
      (stream) =>
        new Stream(parts.rules, stream, this.settled[stream], index, (segment, data) =>
          this.unnamed[stream].add(segment, data),
        ),
    );
    this.cleaningOwed = this.neglected;
    this.cleanedBytes = [cleanedBy(this.settled), cleanedBy(this.settled)];
  }

  get cleaningDue(): boolean {
    return this.streams[0].due !== undefined || this.streams[1].due !== undefined;
  }

  /** Cleans one segment that is due, unless that is lacking. */
  cleanOne(): void {
    for (const stream of STREAMS) {
      const { due } = this.streams[stream];
      if (due === undefined) continue;
      this.unnamed[stream].nameBelow(due + 1);
      const hash = this.ledgers[stream].hashOf(due);
      const data = this.parts.segments.read(hash);
      if (data) this.streams[stream].clean(data);
      else this.wanted = hash;
      return;
    }
  }

  addBlock({ records, idle }: BlockRecords, ready: () => void): void {
    // Otherwise empty blocks whose own records are waste enough would follow each other for ever.
    const caughtUp = idle && !this.neglected;
    for (const stream of STREAMS) this.streams[stream].addBlock(records[stream], idle);
    this.settled = perStream((stream) => this.streams[stream].head);
    this.cleaningOwed = this.neglected && !caughtUp;
    this.cleanedBytes = [this.cleanedBytes[1], cleanedBy(this.settled)];
    this.index.commit(ready);
  }

  /** The rows that end a write of the index. */
  closing(): Writes {
    const rows = new Map<string, Uint8Array | undefined>();
    for (const stream of STREAMS) this.ledgers[stream].write(this.named(stream), rows);
    return this.index.closing(rows);
  }

  /** The index is durable as of these heads. */
  onStored(heads: PerStream<StreamHead>): void {
    for (const stream of STREAMS) this.ledgers[stream].forgetBelow(heads[stream].first);
  }

  contents(): LogContents {
    return perStream((stream) => {
      const head = this.named(stream);
      return { sealed: this.ledgers[stream].sealed(head), tail: head.tail, sizes: head.sizes };
    });
  }

  /** Every segment that the state needs, or that a start after a crash would. */
  hashes(): Uint8Array[] {
    return this.ledgers.flatMap(({ hashes }) => [...hashes.values()]);
  }

  get(key: string): Uint8Array | undefined {
    const place = this.index.get(key);
    return place && this.valueAt(key, place);
  }

  /** Scans the rows whose places `places` holds. `failed` is called if a segment is lacking. */
  scan(
    places: RowScanner,
    range: Range,
    done: (rows: Row[], more: boolean) => void,
    failed: (error: UnreadableRow) => void,
  ): void {
    const rows: Row[] = [];
    let bytes = 0;
    const isFull = (): boolean => rows.length >= range.rowsMax || bytes >= range.bytesMax;
    const readFrom = (start: string, count: number): void => {
      const rowsMax = Math.min(count, range.rowsMax - rows.length);
      places.scan({ start, end: range.end, rowsMax, bytesMax: Infinity }, (page, more) => {
        for (const [key, stored] of page) {
          if (isFull()) return done(rows, true);
          try {
            const value = this.valueAt(key, this.index.known(key) ?? stored);
            rows.push([key, value]);
            bytes += key.length + value.length;
          } catch (error) {
            if (error instanceof UnreadableRow) return failed(error);
            throw error;
          }
        }
        if (!more || isFull()) done(rows, more);
        else readFrom(`${page.at(-1)?.[0]}\0`, count * PLACES_GROWTH);
      });
    };
    readFrom(range.start, FIRST_PLACES);
  }

  /** A stream's settled head, once each of its sealed segments has its hash. */
  private named(stream: 0 | 1): StreamHead {
    this.unnamed[stream].nameBelow(this.settled[stream].open);
    return this.settled[stream];
  }

  private get neglected(): boolean {
    return this.streams.some(({ neglected }) => neglected);
  }

  private valueAt(key: string, place: Uint8Array): Uint8Array {
    const { segments, indexDamage } = this.parts;
    if (isInline(key)) {
      const value = place.subarray(PLACE_BYTES);
      if (isValueAt(place, value)) return value;
      throw indexDamage("a row has the wrong checksum");
    }
    const stream = key.charCodeAt(0) as 0 | 1;
    const [segment, offset, length] = [segmentOf(place), offsetOf(place), lengthOf(place)];
    const hash = this.ledgers[stream].hashes.get(segment);
    const row = hash
      ? segments.readPart(hash, offset, key.length + length)
      : (this.streams[stream].tailIf(segment) ?? this.unnamed[stream].dataOf(segment))?.subarray(
          offset,
          offset + key.length + length,
        );
    const value = row?.subarray(key.length);
    if (row && value && isValueAt(place, value) && toKey(row.subarray(0, key.length)) === key) {
      return value;
    }
    // The segment's hash shows which of the two is wrong.
    if (!hash || segments.read(hash)) throw indexDamage("a row is not at the place that it gives");
    this.wanted = hash;
    throw new UnreadableRow();
  }
}

function cleanedBy(heads: PerStream<StreamHead>): number {
  return heads[0].sizes.cleanedBytes + heads[1].sizes.cleanedBytes;
}
