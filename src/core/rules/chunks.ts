/**
 * In version 1 a snapshot's rows, in key order, form one stream: for each, the key's length (4 bytes), the
 * value's length (4 bytes), the key and the value. Every replica cuts it at the same places.
 */
import { toKey } from "../../formats/bytes.js";
import { MIB } from "../../formats/limits.js";
import type { Constants } from "./constants.js";
import type { Row } from "./rows.js";

const ROW_HEADER_BYTES = 8;
/** Above any row that execution writes. The largest is a session with its stored replies. */
const ROW_BYTES_MAX = 64 * MIB;

/** FNV-1a, with a last mix so that the low bits depend on the whole key. */
function scatter(key: string): number {
  let hash = 0x811c9dc5;
  for (let i = 0; i < key.length; i++) hash = Math.imul(hash ^ key.charCodeAt(i), 0x01000193);
  return (hash ^ (hash >>> 15)) >>> 0;
}

/**
 * Cuts after rows chosen by their keys. A change to one row therefore moves few cuts, and most
 * chunks of one snapshot recur in the next. Only a chunk that is full ends within a row.
 */
export class ChunkCutter {
  /** The length of the chunks cut so far. */
  bytes = 0;
  private unit: number;
  private buffer: Buffer;
  private filled = 0;

  constructor(
    private readonly constants: Constants,
    private readonly emit: (chunk: Uint8Array) => void,
  ) {
    this.unit = constants.chunkUnitBytesMin;
    this.buffer = Buffer.allocUnsafe(this.unit * constants.chunkUnitsMax);
  }

  add([key, value]: Row): void {
    const front = ROW_HEADER_BYTES + key.length;
    const fits = this.filled + front < this.buffer.length;
    const out = fits ? this.buffer : Buffer.allocUnsafe(front);
    const at = fits ? this.filled : 0;
    out.writeUInt32BE(key.length, at);
    out.writeUInt32BE(value.length, at + 4);
    out.write(key, at + ROW_HEADER_BYTES, "latin1");
    if (fits) this.filled += front;
    else this.append(out);
    this.append(value);
    if (this.filled >= this.unit && scatter(key) % this.unit < front + value.length) this.cut();
  }

  /** Also call this after the last row. */
  cut(): void {
    if (this.filled === 0) return;
    const chunk = new Uint8Array(this.buffer.subarray(0, this.filled));
    this.bytes += this.filled;
    this.filled = 0;
    const { chunkUnitBytesMax, chunkUnitsPerDoubling, chunkUnitsMax } = this.constants;
    while (this.unit < chunkUnitBytesMax && this.unit * chunkUnitsPerDoubling <= this.bytes)
      this.unit *= 2;
    const capacity = this.unit * chunkUnitsMax;
    if (this.buffer.length !== capacity) this.buffer = Buffer.allocUnsafe(capacity);
    this.emit(chunk);
  }

  private append(bytes: Uint8Array): void {
    let rest = bytes;
    while (this.filled + rest.length >= this.buffer.length) {
      const room = this.buffer.length - this.filled;
      this.buffer.set(rest.subarray(0, room), this.filled);
      this.filled += room;
      rest = rest.subarray(room);
      this.cut();
    }
    this.buffer.set(rest, this.filled);
    this.filled += rest.length;
  }
}

/** Turns a snapshot's chunks, in order, back into rows. */
export class ChunkReader {
  private rest = Buffer.alloc(0);
  private lastKey: string | undefined;

  /** Whether the stream may end here. */
  get complete(): boolean {
    return this.rest.length === 0;
  }

  /** The rows that end in this chunk, or undefined if it is not part of a valid stream. */
  read(chunk: Uint8Array): Row[] | undefined {
    const bytes = Buffer.concat([this.rest, chunk]);
    const rows: Row[] = [];
    let at = 0;
    while (at + ROW_HEADER_BYTES <= bytes.length) {
      const keyEnd = at + ROW_HEADER_BYTES + bytes.readUInt32BE(at);
      const end = keyEnd + bytes.readUInt32BE(at + 4);
      if (end - at > ROW_BYTES_MAX) return undefined;
      if (end > bytes.length) break;
      const key = toKey(bytes.subarray(at + ROW_HEADER_BYTES, keyEnd));
      if (this.lastKey !== undefined && key <= this.lastKey) return undefined;
      this.lastKey = key;
      rows.push([key, bytes.subarray(keyEnd, end)]);
      at = end;
    }
    this.rest = bytes.subarray(at);
    return rows;
  }
}
