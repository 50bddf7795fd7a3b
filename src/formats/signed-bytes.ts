/** The one encoding of everything that is signed or hashed field by field. Runs in a browser. */

/** Names the cluster in every signature. */
export interface Domain {
  /** The cluster file's fingerprint, 32 bytes. */
  readonly cluster: Uint8Array;
  readonly epoch: number;
}

/** SHA-256. */
export type Hash = (data: Uint8Array) => Uint8Array;

export type Field = number | Uint8Array;

const HIGH_WORD = 2 ** 32;

const SLAB_BYTES = 8192;

let slab = new ArrayBuffer(0);
let slabUsed = 0;

/** A buffer of its own costs more than filling it, so short results share one, as Node's do. */
function allocate(length: number): Uint8Array {
  if (length > SLAB_BYTES / 8) return new Uint8Array(length);
  if (slabUsed + length > slab.byteLength) {
    slab = new ArrayBuffer(SLAB_BYTES);
    slabUsed = 0;
  }
  slabUsed += length;
  return new Uint8Array(slab, slabUsed - length, length);
}

function writeWord(out: Uint8Array, offset: number, word: number): number {
  out[offset] = word >>> 24;
  out[offset + 1] = word >>> 16;
  out[offset + 2] = word >>> 8;
  out[offset + 3] = word;
  return offset + 4;
}

/** ASCII `prefix`, then each number as 8 bytes and each byte string after a 4-byte length. */
export function packFields(prefix: string, fields: readonly Field[]): Uint8Array {
  let length = prefix.length;
  for (const field of fields) length += typeof field === "number" ? 8 : 4 + field.length;
  const out = allocate(length);
  let offset = 0;
  for (; offset < prefix.length; offset++) out[offset] = prefix.charCodeAt(offset);
  for (const field of fields) {
    if (typeof field === "number") {
      offset = writeWord(out, offset, Math.floor(field / HIGH_WORD));
      offset = writeWord(out, offset, field % HIGH_WORD);
    } else {
      offset = writeWord(out, offset, field.length);
      out.set(field, offset);
      offset += field.length;
    }
  }
  return out;
}

/** The bytes to sign for `purpose`. No two purposes, clusters or field lists share them. */
export function signedBytes(domain: Domain, purpose: string, ...fields: Field[]): Uint8Array {
  return packFields(`destiny/1/${purpose}\0`, [domain.cluster, domain.epoch, ...fields]);
}
