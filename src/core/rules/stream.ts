/**
 * One stream of the state's log, in version 2: how its records are cut into segments, and when and how
 * its oldest segment is cleaned. A snapshot lists the segments, so every replica must do this alike.
 */
import { NO_BYTES } from "../../formats/bytes.js";
import type { StreamSizes } from "../../formats/generated/snapshot.js";
import type { StateLogConstants } from "./constants.js";
import { HEADER_BYTES, Kind, RecordReader, RecordWriter } from "./records.js";

/**
 * The log has two streams, numbered as the first byte of their rows' keys. The engine's rows live for
 * a moment. Apart, they neither push out the application's history nor make its rows move.
 */
export const STREAMS = [0, 1] as const;
export type PerStream<T> = readonly [engine: T, application: T];

export function perStream<T>(make: (stream: 0 | 1) => T): PerStream<T> {
  return [make(0), make(1)];
}

/** What one block adds to the log. */
export interface BlockRecords {
  /** Each stream's, in pieces that end with a record. */
  readonly records: PerStream<readonly Uint8Array[]>;
  /** It had no request, so nobody waits for what follows. */
  readonly idle: boolean;
}

/** Where a stream stands. Segment numbers are a replica's own; all the rest is agreed. */
export interface StreamHead {
  /** The numbers of its oldest segment, and of the tail: the one that is still open. */
  readonly first: number;
  readonly open: number;
  readonly tail: Uint8Array;
  readonly sizes: Readonly<StreamSizes>;
}

export const EMPTY_STREAM: StreamHead = {
  first: 0,
  open: 0,
  tail: NO_BYTES,
  sizes: { sealedBytes: 0, liveBytes: 0, allowanceBytes: 0, cleanedBytes: 0 },
};

/** Where each key's latest row lies. An `offset` is that of the row's key in its segment. */
export interface Places {
  /** The records from this offset are about to be noted. Gives the offset at which to say so again. */
  expect?(records: Uint8Array, offset: number): number;
  /** This record is the latest for its key. Gives the length of the value before it, if any. */
  note(record: RecordReader, segment: number, offset: number): number | undefined;
  /** `record` is being read from the segment itself. */
  isLatest(record: RecordReader, segment: number): boolean;
}

export interface StreamRules {
  readonly constants: StateLogConstants;
  /** The cluster's rule. */
  readonly snapshotLogBytes: number;
}

export class Stream {
  private first: number;
  private open: number;
  /** Holds the tail. What is filled never changes, so a head can be a view of it. */
  private buffer: Uint8Array;
  private filled: number;
  private readonly sizes: StreamSizes;
  private readonly slackBytes: number;

  constructor(
    private readonly rules: StreamRules,
    stream: 0 | 1,
    head: StreamHead,
    private readonly places: Places,
    private readonly onSealed: (segment: number, data: Uint8Array) => void,
  ) {
    ({ first: this.first, open: this.open, tail: this.buffer } = head);
    this.filled = head.tail.length;
    this.sizes = { ...head.sizes };
    const { slackBytesMax, slackShare } = rules.constants;
    this.slackBytes = Math.min(slackBytesMax[stream], rules.snapshotLogBytes / slackShare);
  }

  get head(): StreamHead {
    const { first, open } = this;
    return { first, open, tail: this.buffer.subarray(0, this.filled), sizes: { ...this.sizes } };
  }

  /** The segment that must be cleaned before the next block's records are added, if any. */
  get due(): number | undefined {
    return this.sizes.allowanceBytes > 0 && this.wasteBytes > 0 ? this.first : undefined;
  }

  /** So much is waste that a cluster with nothing else to do should make blocks. */
  get neglected(): boolean {
    return this.wasteBytes > this.slackBytes / 2;
  }

  /** The tail's bytes, if it has this number. Those past its end mean nothing. */
  tailIf(segment: number): Uint8Array | undefined {
    return segment === this.open ? this.buffer : undefined;
  }

  /** Adds a block's records, and sets how much may be cleaned before the next block's. */
  addBlock(pieces: readonly Uint8Array[], idle: boolean): void {
    const { cleaningPace, idleCleaningBytes, cleaningBytesMax } = this.rules.constants;
    for (const records of pieces) this.append(records);
    const length = pieces.reduce((sum, piece) => sum + piece.length, 0);
    const paced = Math.min(Math.max(1, cleaningPace * length), cleaningBytesMax);
    this.sizes.allowanceBytes = idle ? idleCleaningBytes : paced;
  }

  /** Moves the live rows of the segment that is due to the end, and drops it. */
  clean(data: Uint8Array): void {
    const { sizes, places, first } = this;
    const moved = new RecordWriter(data.length);
    // A deletion can go: no older segment is left to hold what it deleted.
    for (const record = new RecordReader(data); record.next();) {
      if (record.isRow && places.isLatest(record, first)) moved.addKept(record);
    }
    this.first++;
    sizes.sealedBytes -= data.length;
    sizes.cleanedBytes += data.length;
    sizes.allowanceBytes = Math.max(0, sizes.allowanceBytes - data.length);
    this.append(moved.bytes.subarray(0, moved.end));
  }

  /** A segment ends with the record that brings it to its size. */
  append(records: Uint8Array): void {
    const { sizes, places } = this;
    let expected = places.expect?.(records, 0) ?? Infinity;
    let from = 0;
    let roomBytes = this.segmentBytes - this.filled;
    for (const record = new RecordReader(records); record.next();) {
      if (record.kind !== Kind.mark) {
        const { keyAt, valueAt, end } = record;
        const replaced = places.note(record, this.open, this.filled + keyAt - from);
        if (replaced !== undefined) sizes.liveBytes -= HEADER_BYTES + valueAt - keyAt + replaced;
        if (record.isRow) sizes.liveBytes += HEADER_BYTES + end - keyAt;
      }
      if (record.end >= expected) expected = places.expect?.(records, record.end) ?? Infinity;
      if (record.end - from < roomBytes) continue;
      this.extend(records.subarray(from, record.end));
      this.seal();
      from = record.end;
      roomBytes = this.segmentBytes;
    }
    this.extend(records.subarray(from));
  }

  /** Segments grow with the stream, so that a manifest stays short whatever the cluster's rule. */
  private get segmentBytes(): number {
    const { segmentBytesMin, segmentBytesMax, segmentsPerInterval, segmentsBeforeGrowth } =
      this.rules.constants;
    const wanted = Math.max(
      segmentBytesMin,
      this.rules.snapshotLogBytes / segmentsPerInterval,
      this.sizes.sealedBytes / segmentsBeforeGrowth,
    );
    return Math.min(Math.floor(wanted), segmentBytesMax);
  }

  /** By how much the sealed segments exceed what the live rows, and the history that is kept, allow. */
  private get wasteBytes(): number {
    const { sealedBytes, liveBytes } = this.sizes;
    return sealedBytes - this.rules.constants.spaceFactor * liveBytes - this.slackBytes;
  }

  private extend(bytes: Uint8Array): void {
    const filled = this.filled + bytes.length;
    if (filled > this.buffer.length) {
      const grown = Buffer.allocUnsafeSlow(Math.max(filled, Math.ceil(1.125 * this.segmentBytes)));
      grown.set(this.buffer.subarray(0, this.filled));
      this.buffer = grown;
    }
    this.buffer.set(bytes, this.filled);
    this.filled = filled;
  }

  private seal(): void {
    const data = this.buffer.subarray(0, this.filled);
    this.sizes.sealedBytes += data.length;
    this.buffer = NO_BYTES;
    this.filled = 0;
    this.onSealed(this.open++, data);
  }
}
