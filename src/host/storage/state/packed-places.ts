import { KIB } from "../../../formats/limits.js";
import { PLACE_BYTES } from "./places.js";

const FIRST_BYTES = KIB;
/** The key's length (2), and whether a place follows the key (1). */
const HEADER_BYTES = 3;

/**
 * Writes to the index, in order, as bytes. Most go to LevelDB without anyone's asking for them, and as
 * strings in a map they would outlive the garbage collector's cheap passes.
 */
export class PackedPlaces implements Iterable<readonly [string, Uint8Array | undefined]> {
  count = 0;
  length = 0;
  private bytes = Buffer.alloc(0);

  /** The key is a stretch of `source`. Without a place it is deleted. */
  add(source: Uint8Array, start: number, end: number, place: Uint8Array | undefined): void {
    const needed = this.length + HEADER_BYTES + end - start + PLACE_BYTES;
    if (needed > this.bytes.length) {
      const grown = Buffer.allocUnsafe(Math.max(FIRST_BYTES, 4 * this.bytes.length, needed));
      this.bytes.copy(grown);
      this.bytes = grown;
    }
    const { bytes } = this;
    let at = this.length;
    bytes[at++] = (end - start) >>> 8;
    bytes[at++] = end - start;
    bytes[at++] = place ? 1 : 0;
    for (let i = start; i < end; i++) bytes[at++] = source[i] as number;
    if (place) for (let i = 0; i < PLACE_BYTES; i++) bytes[at++] = place[i] as number;
    this.length = at;
    this.count++;
  }

  *[Symbol.iterator](): Iterator<readonly [string, Uint8Array | undefined]> {
    const { bytes } = this;
    for (let at = 0; at < this.length;) {
      const keyEnd = at + HEADER_BYTES + bytes.readUInt16BE(at);
      const place = bytes[at + 2] ? bytes.subarray(keyEnd, keyEnd + PLACE_BYTES) : undefined;
      yield [bytes.toString("latin1", at + HEADER_BYTES, keyEnd), place];
      at = keyEnd + (place ? PLACE_BYTES : 0);
    }
  }
}
