/**
 * What the index holds for a row: its segment's number (5 bytes), the offset of its key there (3), the
 * value's length (3) and the value's CRC-32 (4). The engine's small rows have their values after that.
 */
import type { RecordReader } from "../../../core/rules/records.js";
import { APPLICATION_PREFIX, REPLY_PREFIX } from "../../../core/rules/rows.js";
import { KIB } from "../../../formats/limits.js";
import { crc32 } from "../checksum.js";

export const PLACE_BYTES = 15;
const SLAB_BYTES = 16 * KIB;

let slab = new ArrayBuffer(0);
let slabUsed = 0;

function allocate(length: number): Uint8Array {
  if (slabUsed + length > slab.byteLength) {
    slab = new ArrayBuffer(Math.max(length, SLAB_BYTES));
    slabUsed = 0;
  }
  slabUsed += length;
  return new Uint8Array(slab, slabUsed - length, length);
}

function writeNumber(place: Uint8Array, at: number, bytes: number, number: number): void {
  for (let i = 0; i < bytes; i++) place[at + i] = number >>> (8 * (bytes - 1 - i));
}

function readNumber(place: Uint8Array, at: number, bytes: number): number {
  let number = 0;
  for (let i = 0; i < bytes; i++) number = number * 256 + (place[at + i] as number);
  return number;
}

/** Only execution can wait for a damaged segment, so all that the rest of the core reads is inline. */
export function isInline(key: string): boolean {
  return key[0] !== APPLICATION_PREFIX && !key.startsWith(REPLY_PREFIX);
}

/** Undefined for a record that deletes. */
export function placeOf(
  key: string,
  record: RecordReader,
  segment: number,
  offset: number,
): Uint8Array | undefined {
  if (!record.isRow) return undefined;
  const { bytes, valueAt, end } = record;
  const value = new Uint8Array(bytes.buffer, bytes.byteOffset + valueAt, end - valueAt);
  const inline = isInline(key);
  const place = allocate(PLACE_BYTES + (inline ? value.length : 0));
  place[0] = segment / 2 ** 32;
  writeNumber(place, 1, 4, segment);
  writeNumber(place, 5, 3, offset);
  writeNumber(place, 8, 3, value.length);
  writeNumber(place, 11, 4, crc32(value));
  if (inline) place.set(value, PLACE_BYTES);
  return place;
}

export const segmentOf = (place: Uint8Array): number => readNumber(place, 0, 5);
export const offsetOf = (place: Uint8Array): number => readNumber(place, 5, 3);
export const lengthOf = (place: Uint8Array): number => readNumber(place, 8, 3);

export function isValueAt(place: Uint8Array, value: Uint8Array): boolean {
  return value.length === lengthOf(place) && crc32(value) === readNumber(place, 11, 4);
}
