/** The small file that says what a directory holds. It is checksummed, and replaced as a whole. */
import { asBuffer } from "../../formats/bytes.js";
import { decode, encode, type Schema } from "../../formats/codec.js";
import { MIB } from "../../formats/limits.js";
import { crc32 } from "./checksum.js";
import { damaged, tooNew } from "./errors.js";
import type { FileSystem } from "./file-system.js";

export const INDEX_NAME = "index";
export const TEMPORARY_SUFFIX = ".tmp";

const MAGIC_BYTES = 8;
const HEADER_BYTES = MAGIC_BYTES + 4;
const CHECKSUM_BYTES = 4;
const INDEX_BYTES_MAX = 4 * MIB;

export interface IndexFormat<T> {
  /** Eight ASCII characters. */
  readonly magic: string;
  /** Covers every file in the directory. */
  readonly version: number;
  readonly schema: Schema<T>;
}

/** The file's bytes, or undefined if there are more than `bytesMax`. */
export function readFile(fs: FileSystem, path: string, bytesMax: number): Buffer | undefined {
  const file = fs.open(path, "read");
  try {
    const size = file.size();
    return size <= bytesMax ? asBuffer(file.read(0, size)) : undefined;
  } finally {
    file.close();
  }
}

/** After a crash `path` is as it was or complete. Its directory is not synced. */
export function replaceFile(
  fs: FileSystem,
  path: string,
  data: Uint8Array,
  done: () => void,
): void {
  const temporary = path + TEMPORARY_SUFFIX;
  const file = fs.open(temporary, "create");
  file.write(0, [data]);
  file.sync(() => {
    file.close();
    fs.rename(temporary, path);
    done();
  });
}

export function readIndex<T>(
  fs: FileSystem,
  directory: string,
  format: IndexFormat<T>,
): T | undefined {
  if (!fs.list(directory).includes(INDEX_NAME)) return undefined;
  const path = `${directory}/${INDEX_NAME}`;
  const bytes = readFile(fs, path, INDEX_BYTES_MAX);
  if (!bytes || bytes.length < HEADER_BYTES + CHECKSUM_BYTES) {
    throw damaged(path, "its length is wrong");
  }
  const end = bytes.length - CHECKSUM_BYTES;
  if (crc32(bytes.subarray(0, end)) !== bytes.readUInt32BE(end)) {
    throw damaged(path, "its checksum is wrong");
  }
  const version = bytes.readUInt32BE(MAGIC_BYTES);
  if (bytes.toString("latin1", 0, MAGIC_BYTES) !== format.magic) {
    throw damaged(path, "it is another kind of file");
  }
  if (version > format.version) throw tooNew(path, version, format.version);
  const index = decode(format.schema, bytes.subarray(HEADER_BYTES, end));
  if (index === undefined) throw damaged(path, "it cannot be decoded");
  return index;
}

export function encodeIndex<T>(format: IndexFormat<T>, index: T): Uint8Array {
  const body = encode(format.schema, index);
  const end = HEADER_BYTES + body.length;
  const bytes = Buffer.alloc(end + CHECKSUM_BYTES);
  bytes.write(format.magic, "latin1");
  bytes.writeUInt32BE(format.version, MAGIC_BYTES);
  bytes.set(body, HEADER_BYTES);
  bytes.writeUInt32BE(crc32(bytes.subarray(0, end)), end);
  return bytes;
}

export function writeIndex<T>(
  fs: FileSystem,
  directory: string,
  format: IndexFormat<T>,
  index: T,
  done: () => void,
): void {
  const bytes = encodeIndex(format, index);
  // The first sync keeps an index from naming a file whose own name a crash could lose.
  fs.syncDirectory(directory, () =>
    replaceFile(fs, `${directory}/${INDEX_NAME}`, bytes, () => fs.syncDirectory(directory, done)),
  );
}
