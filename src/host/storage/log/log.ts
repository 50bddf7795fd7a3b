import type { Journal } from "../../../core/ports.js";
import { assert, defined } from "../../../formats/assert.js";
import { asBuffer } from "../../../formats/bytes.js";
import { encode } from "../../../formats/codec.js";
import { JournalRecord } from "../../../formats/generated/journal.js";
import { KIB, LOG_RECORD_BYTES_MAX, MIB } from "../../../formats/limits.js";
import { damaged } from "../errors.js";
import type { Defer, File, FileSystem } from "../file-system.js";
import { writeIndex } from "../index-file.js";
import {
  GROUP_HEADER_BYTES,
  groupHeader,
  KIND_PAYLOAD,
  KIND_RECORD,
  LOG_FORMAT,
  PADDING_BYTES,
  readRecord,
  RECORD_HEADER_BYTES,
  recordHeader,
  segmentPath,
} from "./format.js";
import { PayloadCache } from "./payload-cache.js";
import { type Recovered, recoverLog, replayLog, type TornTail } from "./recovery.js";

export interface LogTuning {
  /** A segment ends with the group that brings it to this size. */
  readonly segmentBytes: number;
  readonly cacheBytes: number;
  /** How long an append waits for the disk when nobody asks for a sync. */
  readonly lazyMs: number;
  /** Whether to write zeros ahead of small groups. Their syncs then leave the file's size alone. */
  readonly padding: boolean;
}

export const DEFAULT_LOG_TUNING: LogTuning = {
  segmentBytes: 16 * MIB,
  cacheBytes: 32 * MIB,
  lazyMs: 100,
  padding: true,
};

export interface LogOptions extends Partial<LogTuning> {
  readonly fs: FileSystem;
  readonly directory: string;
  readonly defer: Defer;
}

/** Appends that nobody syncs stop waiting at this size. */
const LAZY_BYTES_MAX = 4 * MIB;
/** Zeros ahead of larger groups would cost more than they save. */
const PADDED_GROUP_BYTES_MAX = 16 * KIB;
const ZEROS = new Uint8Array(PADDING_BYTES);

/** The journal on disk, with group commit: one write and one sync per group, one group at a time. */
export class Log implements Journal {
  readonly tornTail: TornTail | undefined;
  private readonly fs: FileSystem;
  private readonly directory: string;
  private readonly defer: Defer;
  private readonly tuning: LogTuning;
  private readonly salt: Uint8Array;
  private readonly cache: PayloadCache;
  private segments: number[];
  /** The last segment. */
  private file: File;
  private fileBytes: number;

  /** Locations: durable <= written <= appended. `parts` holds the records from written on. */
  private durable: number;
  private written: number;
  private appended: number;
  private parts: Uint8Array[] = [];

  private readonly waiters: { location: number; done: () => void }[] = [];
  /** The disk owes a callback, or one is deferred. Either leads to `advance`. */
  private busy = false;
  private lazyTimerSet = false;
  private overdue = false;
  private trimTo = 0;

  /** Recovers a log that `createLog` made. Throws a StorageError if it cannot be trusted. */
  static open(options: LogOptions, done: (log: Log) => void): void {
    recoverLog(options.fs, options.directory, (recovered) => done(new Log(options, recovered)));
  }

  private constructor({ fs, directory, defer, ...tuning }: LogOptions, recovered: Recovered) {
    this.fs = fs;
    this.directory = directory;
    this.defer = defer;
    this.tuning = { ...DEFAULT_LOG_TUNING, ...tuning };
    this.cache = new PayloadCache(this.tuning.cacheBytes);
    this.tornTail = recovered.tornTail;
    this.salt = recovered.index.salt;
    this.segments = recovered.index.segments;
    this.durable = this.written = this.appended = recovered.end;
    this.file = fs.open(segmentPath(directory, this.base), "write");
    this.fileBytes = this.file.size();
    if (this.fileBytes === this.written - this.base) this.seal();
  }

  /** Gives every record, oldest first. Throws a StorageError on reaching damage. */
  replay(visit: (record: JournalRecord) => void): void {
    const index = { salt: this.salt, segments: this.segments };
    replayLog(this.fs, this.directory, index, this.durable, visit);
  }

  append(record: JournalRecord): void {
    this.add(KIND_RECORD, encode(JournalRecord, record));
  }

  appendPayload(payload: Uint8Array): number {
    const location = this.add(KIND_PAYLOAD, payload);
    this.cache.add(location, payload);
    return location;
  }

  readPayload(location: number): Uint8Array {
    const cached = this.cache.get(location);
    if (cached) return cached;
    const base = this.segments.findLast((start) => start <= location);
    assert(base !== undefined && location < this.written, "a payload to read is in the log");
    const path = segmentPath(this.directory, base);
    const file = base === this.base ? this.file : this.fs.open(path, "read");
    try {
      const record = readRecord((at, length) => asBuffer(file.read(at - base, length)), location);
      if (record?.kind === KIND_PAYLOAD) return record.body;
      throw damaged(path, `the payload at byte ${location - base} is corrupt`);
    } finally {
      if (file !== this.file) file.close();
    }
  }

  sync(done: () => void): void {
    this.waiters.push({ location: this.appended, done });
    this.wake();
  }

  start(): number {
    return defined(this.segments[0], "the first segment");
  }

  unsyncedBytes(): number {
    return this.appended - this.durable;
  }

  end(): number {
    return this.appended;
  }

  trim(location: number): void {
    const limit = Math.min(location, this.appended);
    this.sync(() => (this.trimTo = Math.max(this.trimTo, limit)));
  }

  /** Takes the padding off. Writes nothing else: what was not synced is lost, as in a crash. */
  close(): void {
    const used = this.written - this.base + GROUP_HEADER_BYTES;
    if (this.fileBytes > used && this.durable === this.written) this.file.truncate(used);
  }

  private get base(): number {
    return defined(this.segments.at(-1), "the last segment");
  }

  private add(kind: number, body: Uint8Array): number {
    assert(body.length <= LOG_RECORD_BYTES_MAX, "a log record is within its limit");
    if (this.parts.length === 0) this.appended += GROUP_HEADER_BYTES;
    const location = this.appended;
    this.parts.push(recordHeader(location, kind, body), body);
    this.appended += RECORD_HEADER_BYTES + body.length;
    if (this.appended - this.written >= LAZY_BYTES_MAX) this.hurry();
    else if (!this.lazyTimerSet) {
      this.lazyTimerSet = true;
      this.defer(this.tuning.lazyMs, () => {
        this.lazyTimerSet = false;
        if (this.parts.length > 0) this.hurry();
      });
    }
    return location;
  }

  private hurry(): void {
    this.overdue = true;
    this.wake();
  }

  private wake(): void {
    if (this.busy) return;
    this.busy = true;
    this.defer(0, () => this.advance());
  }

  /** Runs only as an event of its own, so a group never ends in the middle of another event. */
  private advance(): void {
    const due = this.waiters.findLastIndex(({ location }) => location <= this.durable) + 1;
    for (const { done } of this.waiters.splice(0, due)) done();

    const wanted = this.overdue || (this.waiters.at(-1)?.location ?? 0) > this.durable;
    if ((this.segments[1] ?? Infinity) <= this.trimTo) this.dropSegments();
    else if (this.written - this.base >= this.tuning.segmentBytes) this.addSegment();
    else if (wanted) this.writeGroup();
    else {
      this.busy = false;
      if (this.waiters.length > 0) this.wake();
    }
  }

  private writeGroup(): void {
    const offset = this.written - this.base;
    const length = this.appended - this.written;
    const header = groupHeader(this.salt, this.written, length - GROUP_HEADER_BYTES);
    const parts = [header, ...this.parts];
    let end = offset + length;
    const grows = end + GROUP_HEADER_BYTES > this.fileBytes;
    if (grows && this.tuning.padding && length <= PADDED_GROUP_BYTES_MAX) {
      const zeros = PADDING_BYTES - (end % PADDING_BYTES);
      parts.push(ZEROS.subarray(0, zeros));
      end += zeros;
    }
    this.file.write(offset, parts);
    this.fileBytes = Math.max(this.fileBytes, end);
    this.parts = [];
    this.overdue = false;
    this.written = this.appended;
    this.cache.shrink(this.written);
    this.file.sync(
      () => {
        this.durable = this.written;
        this.seal();
        this.advance();
      },
      // The kernel would otherwise show the next start a group that the disk may not have.
      () => this.file.truncate(offset),
    );
  }

  /** Shows that the last group was synced. The next group's header takes its place. */
  private seal(): void {
    const offset = this.written - this.base;
    if (offset === 0) return;
    this.file.write(offset, [groupHeader(this.salt, this.written, 0)]);
    this.fileBytes = Math.max(this.fileBytes, offset + GROUP_HEADER_BYTES);
  }

  private addSegment(): void {
    const next = this.fs.open(segmentPath(this.directory, this.written), "create");
    const segments = [...this.segments, this.written];
    next.sync(() =>
      this.saveIndex(segments, () => {
        this.file.truncate(this.written - this.base);
        this.file.close();
        this.file = next;
        this.fileBytes = 0;
        this.segments = segments;
        this.advance();
      }),
    );
  }

  private dropSegments(): void {
    const count = this.segments.findLastIndex((base) => base <= this.trimTo);
    const dropped = this.segments.splice(0, count);
    // Removing a large file blocks for milliseconds, so other events get a turn in between.
    const removeNext = (): void => {
      const base = dropped.shift();
      if (base === undefined) return;
      this.fs.remove(segmentPath(this.directory, base));
      this.defer(0, removeNext);
    };
    this.saveIndex(this.segments, () => {
      removeNext();
      this.advance();
    });
  }

  private saveIndex(segments: number[], done: () => void): void {
    writeIndex(this.fs, this.directory, LOG_FORMAT, { salt: this.salt, segments }, done);
  }
}
