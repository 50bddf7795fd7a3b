/**
 * What the index holds for a row: its segment's number (5 bytes), the offset of its key there (3), the
 * value's length (3) and the value's checksum (4). The engine's few rows have their values after that.
 */
import type { RecordReader } from "../../../core/rules/records.js";
import { APPLICATION_PREFIX, REPLY_PREFIX, SESSION_PREFIX } from "../../../core/rules/rows.js";
import { rowChecksum } from "./row-checksum.js";

export const PLACE_BYTES = 15;

const scratch = new Uint8Array(PLACE_BYTES);

function writeNumber(place: Uint8Array, at: number, bytes: number, number: number): void {
  for (let i = 0; i < bytes; i++) place[at + i] = number >>> (8 * (bytes - 1 - i));
}

function readNumber(place: Uint8Array, at: number, bytes: number): number {
  let number = 0;
  for (let i = 0; i < bytes; i++) number = number * 256 + (place[at + i] as number);
  return number;
}

const APPLICATION = APPLICATION_PREFIX.charCodeAt(0);
const [REPLY, SESSION] = [REPLY_PREFIX.charCodeAt(1), SESSION_PREFIX.charCodeAt(1)];

/**
 * By the first two bytes of its key. Only execution can wait for a damaged segment, so all that the rest
 * of the core must read is inline. The other rows are many, and each request writes some.
 */
export function beginsInline(first: number | undefined, second: number | undefined): boolean {
  return first !== APPLICATION && (first !== 0 || (second !== REPLY && second !== SESSION));
}

export function isInline(key: string): boolean {
  return beginsInline(key.charCodeAt(0), key.charCodeAt(1));
}

/** Without the value, and good only until the next call. Undefined for a record that deletes. */
export function barePlaceOf(
  record: RecordReader,
  segment: number,
  offset: number,
): Uint8Array | undefined {
  if (!record.isRow) return undefined;
  const { bytes, valueAt, end } = record;
  scratch[0] = segment / 2 ** 32;
  writeNumber(scratch, 1, 4, segment);
  writeNumber(scratch, 5, 3, offset);
  writeNumber(scratch, 8, 3, end - valueAt);
  writeNumber(scratch, 11, 4, rowChecksum(bytes, valueAt, end));
  return scratch;
}

export function placeOf(
  key: string,
  record: RecordReader,
  segment: number,
  offset: number,
): Uint8Array | undefined {
  const bare = barePlaceOf(record, segment, offset);
  if (!bare) return undefined;
  const valueBytes = isInline(key) ? record.end - record.valueAt : 0;
  const place = Buffer.allocUnsafe(PLACE_BYTES + valueBytes);
  place.set(bare);
  if (valueBytes > 0) place.set(record.value, PLACE_BYTES);
  return place;
}

export const segmentOf = (place: Uint8Array): number => readNumber(place, 0, 5);
export const offsetOf = (place: Uint8Array): number => readNumber(place, 5, 3);
export const lengthOf = (place: Uint8Array): number => readNumber(place, 8, 3);

export function isValueAt(place: Uint8Array, value: Uint8Array): boolean {
  return (
    value.length === lengthOf(place) &&
    rowChecksum(value, 0, value.length) >>> 0 === readNumber(place, 11, 4)
  );
}
