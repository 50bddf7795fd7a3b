/** Finds the end of the log after a stop of any kind, and replays it. */
import { decode } from "../../../formats/codec.js";
import { JournalRecord } from "../../../formats/generated/journal.js";
import type { LogIndex } from "../../../formats/generated/storage.js";
import { damaged, missing } from "../errors.js";
import type { FileSystem } from "../file-system.js";
import { INDEX_NAME, readIndex, writeIndex } from "../index-file.js";
import {
  GROUP_HEADER_BYTES,
  KIND_RECORD,
  LOG_FORMAT,
  PADDING_BYTES,
  SALT_BYTES,
  segmentBase,
  segmentPath,
} from "./format.js";
import { SegmentReader } from "./segment-reader.js";

/** Bytes after the last whole group. They were never synced, so nothing relied on them. */
export interface TornTail {
  readonly path: string;
  readonly offset: number;
  readonly bytes: number;
}

export interface Recovered {
  readonly index: LogIndex;
  readonly end: number;
  readonly tornTail: TornTail | undefined;
}

/** Makes an empty log, unless there is one. */
export function createLog(
  fs: FileSystem,
  directory: string,
  salt: Uint8Array,
  done: () => void,
): void {
  if (readIndex(fs, directory, LOG_FORMAT)) return done();
  for (const name of fs.list(directory)) {
    if (segmentBase(name) === undefined) continue;
    const file = fs.open(`${directory}/${name}`, "read");
    const size = file.size();
    file.close();
    if (size > 0) throw missing(`${directory}/${INDEX_NAME}`);
  }
  const first = fs.open(segmentPath(directory, 0), "create");
  first.sync(() => {
    first.close();
    writeIndex(fs, directory, LOG_FORMAT, { salt, segments: [0] }, done);
  });
}

/** Cuts a torn tail and makes the rest durable. A log that is refused is left as it was found. */
export function recoverLog(
  fs: FileSystem,
  directory: string,
  done: (log: Recovered) => void,
): void {
  const indexPath = `${directory}/${INDEX_NAME}`;
  const index = readIndex(fs, directory, LOG_FORMAT);
  if (!index) throw missing(indexPath);
  const last = index.segments.at(-1);
  if (last === undefined || index.salt.length !== SALT_BYTES) {
    throw damaged(indexPath, "it lacks a salt or a segment");
  }
  const unlisted = new Set(fs.list(directory).flatMap((name) => segmentBase(name) ?? []));
  for (const base of index.segments) {
    if (!unlisted.delete(base)) throw missing(segmentPath(directory, base));
  }
  for (const base of unlisted) {
    // A new segment is written to only once the index lists it.
    const used = (reader: SegmentReader): boolean => reader.end > base;
    if (base > last && withReader(fs, directory, index, base, used)) {
      throw damaged(indexPath, `it is older than ${segmentPath(directory, base)}`);
    }
  }

  const { end, keep, tornTail } = withReader(fs, directory, index, last, findEnd);
  const file = fs.open(segmentPath(directory, last), "write");
  file.truncate(keep - last);
  // After a crash of the process alone, what was just read may be only in the kernel's memory.
  file.sync(() => {
    file.close();
    fs.syncDirectory(directory, () => {
      for (const base of unlisted) fs.remove(segmentPath(directory, base));
      done({ index, end, tornTail });
    });
  });
}

function findEnd(reader: SegmentReader): Omit<Recovered, "index"> & { keep: number } {
  const { path, base } = reader;
  const end = reader.walk(reader.end);
  if (reader.hasHeaderFrom(end + 1)) throw reader.damageAt(end);
  const keep = reader.groupLengthAt(end) === 0 ? end + GROUP_HEADER_BYTES : end;
  const bytes = reader.end - keep;
  const padding = (reader.end - base) % PADDING_BYTES === 0 && reader.isZeroFrom(keep);
  const tornTail = bytes === 0 || padding ? undefined : { path, offset: keep - base, bytes };
  return { end, keep, tornTail };
}

/** Visits every record before `end`, and checks every checksum on the way. */
export function replayLog(
  fs: FileSystem,
  directory: string,
  index: LogIndex,
  end: number,
  visit: (record: JournalRecord) => void,
): void {
  index.segments.forEach((base, i) => {
    const limit = index.segments[i + 1] ?? end;
    withReader(fs, directory, index, base, (reader) => {
      const reached = reader.walk(limit, ({ kind, body }) => {
        if (kind !== KIND_RECORD) return;
        // A copy, or a field that the core keeps would keep the reader's whole window alive.
        const record = decode(JournalRecord, new Uint8Array(body), Infinity);
        if (!record) throw damaged(reader.path, "a record cannot be decoded");
        visit(record);
      });
      if (reached !== limit) throw reader.damageAt(reached);
    });
  });
}

function withReader<T>(
  fs: FileSystem,
  directory: string,
  index: LogIndex,
  base: number,
  use: (reader: SegmentReader) => T,
): T {
  const reader = new SegmentReader(fs, directory, index.salt, base);
  try {
    return use(reader);
  } finally {
    reader.close();
  }
}
