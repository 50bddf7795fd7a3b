/** The keys and values that a benchmark writes. */
import { createCipheriv, randomBytes } from "node:crypto";
import { KIB } from "../../formats/limits.js";

export const KEY_BYTES = 20;
/** Keeps a run on a cluster that is in use away from its other keys. */
export const KEY_PREFIX = "bench/";
export const KEYS_MAX = 2 ** 32;

const PREFIX = Buffer.from(KEY_PREFIX);
const DIGITS = Buffer.from("ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_");
const CHUNK_BYTES = 256 * KIB;

/** One to one on 32-bit words, and scatters neighbours. */
function scatter(word: number): number {
  word = Math.imul(word ^ (word >>> 16), 0x85ebca6b);
  word = Math.imul(word ^ (word >>> 13), 0xc2b2ae35);
  return word ^ (word >>> 16);
}

export class Workload {
  /** A keystream is incompressible, never repeats, and costs far less than `randomBytes`. */
  private readonly stream = createCipheriv("aes-128-ctr", randomBytes(16), randomBytes(16));
  private readonly zeros: Buffer;
  private chunk = Buffer.alloc(0);
  private used = 0;

  /** Without `keys`, every key is new. */
  constructor(
    private readonly valueBytes: number,
    private readonly keys?: number | undefined,
  ) {
    this.zeros = Buffer.alloc(Math.max(CHUNK_BYTES, valueBytes));
  }

  value(): Buffer {
    return this.take(this.valueBytes);
  }

  key(): Buffer {
    if (this.keys !== undefined) return this.keyAt(Math.floor(Math.random() * this.keys));
    const key = this.take(KEY_BYTES);
    for (let i = 0; i < KEY_BYTES; i++) {
      key[i] = (i < PREFIX.length ? PREFIX[i] : DIGITS[(key[i] as number) & 63]) as number;
    }
    return key;
  }

  /** The same key in every run, and another for every index. */
  keyAt(index: number): Buffer {
    const key = this.take(KEY_BYTES);
    key.set(PREFIX);
    let word = index;
    for (let i = 0; i < KEY_BYTES - PREFIX.length; i++) {
      if (i % 6 === 0) word = scatter(word + 0x9e3779b9);
      key[PREFIX.length + i] = DIGITS[(word >>> (6 * (i % 6))) & 63] as number;
    }
    return key;
  }

  private take(bytes: number): Buffer {
    if (this.used + bytes > this.chunk.length) {
      this.chunk = this.stream.update(this.zeros);
      this.used = 0;
    }
    return this.chunk.subarray(this.used, (this.used += bytes));
  }
}
