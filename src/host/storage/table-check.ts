/**
 * Checks the checksums in LevelDB's tables, which its binding never asks it to do. A table is a run
 * of blocks, an index block that says where each lies, and a footer that says where the index does.
 */
import { asBuffer } from "../../formats/bytes.js";
import { damaged } from "./errors.js";
import type { File, FileSystem } from "./file-system.js";

const FOOTER_BYTES = 48;
const MAGIC = Buffer.from("57fb808b247547db", "hex");
/** After each block: its kind of compression (1), and the masked CRC-32C of both (4). */
const TRAILER_BYTES = 5;
const MASK_DELTA = 0xa282ead8;

const CRC_TABLE = Int32Array.from({ length: 256 }, (_, byte) => {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? 0x82f63b78 : 0);
  return crc;
});

function maskedCrc(bytes: Uint8Array): number {
  let crc = -1;
  for (let i = 0; i < bytes.length; i++) {
    crc = (CRC_TABLE[(crc ^ (bytes[i] as number)) & 0xff] as number) ^ (crc >>> 8);
  }
  return (((~crc >>> 15) | (~crc << 17)) + MASK_DELTA) >>> 0;
}

class Varints {
  at = 0;

  constructor(private readonly bytes: Uint8Array) {}

  next(): number {
    for (let value = 0, scale = 1; ; scale *= 128) {
      const byte = this.bytes[this.at++] ?? 0;
      value += (byte & 127) * scale;
      if (byte < 128) return value;
    }
  }
}

function checkBlocks(file: File, path: string): void {
  const size = file.size();
  const footer = asBuffer(file.read(Math.max(0, size - FOOTER_BYTES), FOOTER_BYTES));
  // It was being written when the replica stopped. If it is in use, LevelDB refuses it.
  if (size < FOOTER_BYTES || !footer.subarray(-MAGIC.length).equals(MAGIC)) return;

  const nextBlock = (handles: Varints): Buffer => {
    const [offset, length] = [handles.next(), handles.next()];
    if (offset + length + TRAILER_BYTES <= size) {
      const bytes = asBuffer(file.read(offset, length + TRAILER_BYTES));
      const crc = maskedCrc(bytes.subarray(0, length + 1));
      if (crc === bytes.readUInt32LE(length + 1)) return bytes.subarray(0, length);
    }
    throw damaged(path, `the block at byte ${offset} has the wrong checksum`);
  };

  const handles = new Varints(footer);
  // The first block that the footer names lists the filters, and the second the blocks of rows.
  for (const index of [nextBlock(handles), nextBlock(handles)]) {
    const restarts = index.readUInt32LE(index.length - 4);
    const entries = new Varints(index);
    while (entries.at < index.length - 4 * (restarts + 1)) {
      const [, keyBytes] = [entries.next(), entries.next(), entries.next()];
      entries.at += keyBytes;
      nextBlock(entries);
    }
  }
}

/** Throws a StorageError if a row or the index of this table has changed since it was written. */
export function checkTable(fs: FileSystem, path: string): void {
  const file = fs.open(path, "read");
  try {
    checkBlocks(file, path);
  } finally {
    file.close();
  }
}
