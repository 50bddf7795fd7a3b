/**
 * The counter file: a header, then sectors that are each either blank or whole and checksummed.
 *
 * A disk writes a sector entirely or not at all, so a crash leaves only those two kinds. Anything
 * else is damage, even in the last sector, and can never be mistaken for a write that was cut off.
 */
import { hash } from "node:crypto";
import type { Counter } from "./contract.js";
import type { CounterRecord } from "./counters.js";

export const SECTOR_BYTES = 512;
const VERSION = 1;
const MAGIC = Buffer.from("destiny-counters");
const BLANK = Buffer.alloc(SECTOR_BYTES, "(blank)\n");
const CHECKSUM_AT = SECTOR_BYTES - 16;

/** The header: magic, version, sectors in all and at creation, and the signer's public key. */
const HEADER = { version: 16, sectors: 20, used: 24, owner: 28 };
/** A sector: its index, the index at which its save began, and records up to a zero kind. */
const SECTOR = { index: 0, saveStart: 4, records: 8 };
const RECORD = { kind: 0, counter: 1, instance: 2, view: 4, step: 12, length: 20, digest: 21 };
const RECORD_BYTES = RECORD.digest + 32;
const RECORDS_PER_SECTOR = Math.floor((CHECKSUM_AT - SECTOR.records) / RECORD_BYTES);
const KINDS = [undefined, "share", "continue", "lock"] as const;

function sectorAt(bytes: Buffer, index: number): Buffer {
  return bytes.subarray(index * SECTOR_BYTES, (index + 1) * SECTOR_BYTES);
}

function checksumOf(sector: Buffer): Buffer {
  return hash("sha256", sector.subarray(0, CHECKSUM_AT), "buffer").subarray(0, 16);
}

function isWhole(sector: Buffer): boolean {
  return checksumOf(sector).equals(sector.subarray(CHECKSUM_AT));
}

function writeRecord(out: Buffer, record: CounterRecord): void {
  out[RECORD.kind] = KINDS.indexOf(record.kind);
  if (record.kind === "lock") return;
  const { instance, counter, value, digest } = record.claim;
  out[RECORD.counter] = counter;
  out.writeUInt16BE(instance, RECORD.instance);
  out.writeBigUInt64BE(BigInt(value.view), RECORD.view);
  out.writeBigUInt64BE(BigInt(value.step), RECORD.step);
  out[RECORD.length] = digest.length;
  out.set(digest, RECORD.digest);
}

function* readRecords(sector: Buffer): Generator<CounterRecord> {
  for (let i = 0; i < RECORDS_PER_SECTOR; i++) {
    const bytes = sector.subarray(SECTOR.records + i * RECORD_BYTES);
    const kind = KINDS[bytes.readUInt8(RECORD.kind)];
    if (kind === undefined) return;
    const digestEnd = RECORD.digest + bytes.readUInt8(RECORD.length);
    const claim = {
      instance: bytes.readUInt16BE(RECORD.instance),
      counter: bytes.readUInt8(RECORD.counter) as Counter,
      value: {
        view: Number(bytes.readBigUInt64BE(RECORD.view)),
        step: Number(bytes.readBigUInt64BE(RECORD.step)),
      },
      digest: new Uint8Array(bytes.subarray(RECORD.digest, digestEnd)),
    };
    yield kind === "lock" ? { kind } : { kind, claim };
  }
}

export function sectorsFor(records: readonly CounterRecord[]): number {
  return Math.ceil(records.length / RECORDS_PER_SECTOR);
}

/** The sectors of one save, to be written at sector `start`. */
export function encodeSave(records: readonly CounterRecord[], start: number): Buffer {
  const bytes = Buffer.alloc(sectorsFor(records) * SECTOR_BYTES);
  for (let i = 0; i < sectorsFor(records); i++) {
    const sector = sectorAt(bytes, i);
    sector.writeUInt32BE(start + i, SECTOR.index);
    sector.writeUInt32BE(start, SECTOR.saveStart);
    records.slice(i * RECORDS_PER_SECTOR, (i + 1) * RECORDS_PER_SECTOR).forEach((record, place) => {
      writeRecord(sector.subarray(SECTOR.records + place * RECORD_BYTES), record);
    });
    sector.set(checksumOf(sector), CHECKSUM_AT);
  }
  return bytes;
}

/** A whole file: `records`, then `blanks` sectors of room. */
export function encodeFile(
  owner: Uint8Array,
  records: readonly CounterRecord[],
  blanks: number,
): Buffer {
  const used = 1 + sectorsFor(records);
  const bytes = Buffer.alloc((used + blanks) * SECTOR_BYTES).fill(BLANK, used * SECTOR_BYTES);
  bytes.set(MAGIC);
  bytes.writeUInt32BE(VERSION, HEADER.version);
  bytes.writeUInt32BE(used + blanks, HEADER.sectors);
  bytes.writeUInt32BE(used, HEADER.used);
  bytes.set(owner, HEADER.owner);
  bytes.set(checksumOf(bytes), CHECKSUM_AT);
  bytes.set(encodeSave(records, 1), SECTOR_BYTES);
  return bytes;
}

export type Decoded =
  | { readonly kind: "records"; readonly records: CounterRecord[] }
  | { readonly kind: "damaged"; readonly how: string }
  | { readonly kind: "newer"; readonly version: number; readonly known: number };

export function decodeFile(owner: Uint8Array, bytes: Buffer): Decoded {
  const damaged = (how: string): Decoded => ({ kind: "damaged", how });
  const header = sectorAt(bytes, 0);
  if (!isWhole(header) || !header.subarray(0, MAGIC.length).equals(MAGIC)) {
    return damaged("its header is damaged");
  }
  const version = header.readUInt32BE(HEADER.version);
  if (version !== VERSION) return { kind: "newer", version, known: VERSION };
  if (!header.subarray(HEADER.owner, HEADER.owner + owner.length).equals(owner)) {
    return damaged("it belongs to another signer");
  }
  const sectors = header.readUInt32BE(HEADER.sectors);
  if (bytes.length !== sectors * SECTOR_BYTES) {
    return damaged(`it has ${bytes.length} bytes instead of ${sectors * SECTOR_BYTES}`);
  }
  const records: CounterRecord[] = [];
  let firstBlank = Infinity;
  for (let index = 1; index < sectors; index++) {
    const sector = sectorAt(bytes, index);
    if (index >= header.readUInt32BE(HEADER.used) && sector.equals(BLANK)) {
      firstBlank = Math.min(firstBlank, index);
    } else if (!isWhole(sector) || sector.readUInt32BE(SECTOR.index) !== index) {
      return damaged(`sector ${index} is damaged`);
    } else if (index < firstBlank) {
      records.push(...readRecords(sector));
    } else if (sector.readUInt32BE(SECTOR.saveStart) > firstBlank) {
      // Only the last save can have a gap, since the next begins once it is durable.
      return damaged(`sector ${firstBlank} was lost`);
    }
  }
  return { kind: "records", records };
}
