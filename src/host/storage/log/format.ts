/**
 * A segment is a run of groups, and a group is a header and records. A location counts bytes from
 * the start of the first segment there ever was.
 *
 *     header: salt (8), location (6), length of the records (6), CRC-32 of those (4)
 *     record: kind (1), length (3), CRC-32 (4), body
 *
 * A header is written only once all before it is durable, so damage that has a valid header after
 * it is never a torn write. A header with no records, a seal, says just that about the last group.
 * Users cannot plant a header in a payload because they do not know the salt.
 */
import { LogIndex } from "../../../formats/generated/storage.js";
import { KIB } from "../../../formats/limits.js";
import { crc32 } from "../checksum.js";
import type { IndexFormat } from "../index-file.js";

export const LOG_FORMAT: IndexFormat<LogIndex> = {
  magic: "DSTNYLOG",
  version: 1,
  schema: LogIndex,
};

export const SALT_BYTES = 8;
export const GROUP_HEADER_BYTES = 24;
export const RECORD_HEADER_BYTES = 8;
/** A segment may end in zeros up to a multiple of this. */
export const PADDING_BYTES = 64 * KIB;

export const KIND_RECORD = 1;
export const KIND_PAYLOAD = 2;

const NAME_PATTERN = /^[0-9a-f]{12}\.log$/;

export function segmentPath(directory: string, base: number): string {
  return `${directory}/${base.toString(16).padStart(12, "0")}.log`;
}

export function segmentBase(name: string): number | undefined {
  return NAME_PATTERN.test(name) ? parseInt(name, 16) : undefined;
}

export function groupHeader(salt: Uint8Array, location: number, length: number): Buffer {
  const header = Buffer.allocUnsafe(GROUP_HEADER_BYTES);
  header.set(salt);
  header.writeUIntBE(location, 8, 6);
  header.writeUIntBE(length, 14, 6);
  header.writeUInt32BE(crc32(header.subarray(0, 20)), 20);
  return header;
}

/** The length of the group's records, or undefined unless this is a header made for `location`. */
export function groupLength(salt: Uint8Array, location: number, bytes: Buffer): number | undefined {
  if (bytes.length < GROUP_HEADER_BYTES) return undefined;
  const length = bytes.readUIntBE(14, 6);
  return groupHeader(salt, location, length).equals(bytes) ? length : undefined;
}

/** The starting value ties the checksum to the record's place, kind and length. */
function recordChecksum(location: number, kind: number, body: Uint8Array): number {
  const start = (location ^ (kind << 24) ^ body.length) >>> 0;
  // zlib ignores the starting value when it is given no buffer.
  return body.length > 0 ? crc32(body, start) : start;
}

export function recordHeader(location: number, kind: number, body: Uint8Array): Buffer {
  const header = Buffer.allocUnsafe(RECORD_HEADER_BYTES);
  header[0] = kind;
  header.writeUIntBE(body.length, 1, 3);
  header.writeUInt32BE(recordChecksum(location, kind, body), 4);
  return header;
}

export interface RawRecord {
  readonly kind: number;
  readonly body: Buffer;
}

/** The record at `location`, or undefined if it is not intact. */
export function readRecord(
  read: (location: number, length: number) => Buffer,
  location: number,
): RawRecord | undefined {
  const header = read(location, RECORD_HEADER_BYTES);
  const kind = header[0];
  if (header.length < RECORD_HEADER_BYTES) return undefined;
  if (kind !== KIND_RECORD && kind !== KIND_PAYLOAD) return undefined;
  const length = header.readUIntBE(1, 3);
  const body = read(location + RECORD_HEADER_BYTES, length);
  if (body.length < length) return undefined;
  return recordChecksum(location, kind, body) === header.readUInt32BE(4)
    ? { kind, body }
    : undefined;
}
