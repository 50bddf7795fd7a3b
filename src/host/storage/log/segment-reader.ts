import { asBuffer } from "../../../formats/bytes.js";
import { MIB } from "../../../formats/limits.js";
import { damaged } from "../errors.js";
import type { File, FileSystem } from "../file-system.js";
import {
  GROUP_HEADER_BYTES,
  groupLength,
  type RawRecord,
  readRecord,
  RECORD_HEADER_BYTES,
  segmentPath,
} from "./format.js";

const WINDOW_BYTES = MIB;

/** Reads one segment from front to back, a window at a time. Positions are log locations. */
export class SegmentReader {
  readonly path: string;
  /** The location after the file's last byte. */
  readonly end: number;
  private readonly file: File;
  private window: Buffer = Buffer.alloc(0);
  private windowStart = 0;

  constructor(
    fs: FileSystem,
    directory: string,
    private readonly salt: Uint8Array,
    readonly base: number,
  ) {
    this.path = segmentPath(directory, base);
    this.file = fs.open(this.path, "read");
    this.end = base + this.file.size();
  }

  close(): void {
    this.file.close();
  }

  /**
   * Walks intact groups from the start, and gives the location after the last. `visit` also sees
   * the intact records at the front of a damaged group.
   */
  walk(limit: number, visit?: (record: RawRecord) => void): number {
    let group = this.base;
    while (group < limit) {
      const length = this.groupLengthAt(group);
      if (!length) break;
      let at = group + GROUP_HEADER_BYTES;
      const groupEnd = at + length;
      while (at < groupEnd) {
        const record = readRecord(this.read, at);
        if (!record) return group;
        at += RECORD_HEADER_BYTES + record.body.length;
        if (at > groupEnd) return group;
        visit?.(record);
      }
      group = groupEnd;
    }
    return group;
  }

  groupLengthAt(location: number): number | undefined {
    return groupLength(this.salt, location, this.read(location, GROUP_HEADER_BYTES));
  }

  hasHeaderFrom(start: number): boolean {
    for (let at = start; at < this.end; at += WINDOW_BYTES) {
      const bytes = this.read(at, WINDOW_BYTES + GROUP_HEADER_BYTES);
      for (let i = bytes.indexOf(this.salt); i >= 0; i = bytes.indexOf(this.salt, i + 1)) {
        const header = bytes.subarray(i, i + GROUP_HEADER_BYTES);
        if (groupLength(this.salt, at + i, header) !== undefined) return true;
      }
    }
    return false;
  }

  isZeroFrom(start: number): boolean {
    for (let at = start; at < this.end; at += WINDOW_BYTES) {
      if (this.read(at, WINDOW_BYTES).some((byte) => byte !== 0)) return false;
    }
    return true;
  }

  damageAt(group: number): Error {
    const where = `the group at byte ${group - this.base}`;
    return damaged(this.path, `${where} had been synced, and is now corrupt or cut short`);
  }

  private readonly read = (location: number, wanted: number): Buffer => {
    const left = Math.max(0, this.end - location);
    const length = Math.min(wanted, left);
    if (location < this.windowStart || location + length > this.windowStart + this.window.length) {
      const size = Math.min(Math.max(length, WINDOW_BYTES), left);
      this.window = asBuffer(this.file.read(location - this.base, size));
      this.windowStart = location;
    }
    const offset = location - this.windowStart;
    return this.window.subarray(offset, offset + length);
  };
}
