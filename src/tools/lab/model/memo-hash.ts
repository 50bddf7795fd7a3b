import { sha256 } from "../../../crypto/sha256.js";
import { equalBytes } from "../../../formats/bytes.js";
import type { Hash } from "../../../formats/signed-bytes.js";

const ENTRIES = 2 ** 16;
const INPUT_BYTES_MAX = 512;

/** SHA-256 that remembers recent short inputs, since every replica hashes the same ones. */
export function memoHash(): Hash {
  const entries = new Array<{ input: Uint8Array; digest: Uint8Array } | undefined>(ENTRIES);
  return (data) => {
    if (data.length > INPUT_BYTES_MAX) return sha256(data);
    let mixed = data.length;
    for (let at = 0; at < data.length; at++)
      mixed = (Math.imul(mixed, 31) + (data[at] as number)) | 0;
    const index = Math.imul(mixed, 0x9e3779b1) >>> 16;
    const entry = entries[index];
    if (entry && equalBytes(entry.input, data)) return entry.digest;
    const digest = sha256(data);
    // Callers reuse their buffers, so the input is copied.
    entries[index] = { input: Buffer.from(data), digest };
    return digest;
  };
}
