/** The running digest of all writes, which every receipt carries. */
import type { Point } from "../../formats/entry-hash.js";
import { type Domain, type Hash, packFields, signedBytes } from "../../formats/signed-bytes.js";
import type { BlockStatement } from "../../formats/statements.js";
import type { Constants } from "./constants.js";
import type { Writes } from "./write-set.js";

/** Stands for the length of a deleted value. */
const DELETED = 0xffffffff;

let scratch = Buffer.alloc(0);

/** That of an empty state. */
export function firstDigest(hash: Hash, domain: Domain): Uint8Array {
  return hash(signedBytes(domain, "state"));
}

/** That of a state seeded from another cluster's snapshot with this root. */
export function restoredDigest(hash: Hash, domain: Domain, root: Uint8Array): Uint8Array {
  return hash(signedBytes(domain, "restored-state", root));
}

/**
 * Version 1 folds a block's writes, in the order first made, into the digest. Each is two 4-byte
 * lengths, the key and the value. They are hashed in chunks, each led by the digest so far.
 */
export function nextDigest(
  { digestChunkBytes }: Constants,
  hash: Hash,
  previous: Uint8Array,
  writes: Writes,
): Uint8Array {
  if (scratch.length < digestChunkBytes) scratch = Buffer.alloc(digestChunkBytes);
  let chunk = scratch;
  chunk.set(previous);
  let used = previous.length;
  for (const [key, value] of writes) {
    const length = 8 + key.length + (value?.length ?? 0);
    if (used + length > digestChunkBytes) {
      const sofar = hash(chunk.subarray(0, used));
      used = sofar.length;
      chunk = used + length > digestChunkBytes ? Buffer.allocUnsafe(used + length) : scratch;
      chunk.set(sofar);
    }
    chunk.writeUInt32BE(key.length, used);
    chunk.writeUInt32BE(value ? value.length : DELETED, used + 4);
    for (let i = 0; i < key.length; i++) chunk[used + 8 + i] = key.charCodeAt(i);
    if (value) chunk.set(value, used + 8 + key.length);
    used += length;
  }
  return hash(chunk.subarray(0, used));
}

export interface DigestParts {
  /** That of the block before. */
  readonly before: BlockStatement;
  /** The last entry that the block took of each instance. Its hash covers all those before it. */
  readonly inputs: readonly (Point & { readonly instance: number })[];
  /** That of the application's changes. */
  readonly history: Uint8Array;
  readonly engineRecords: Uint8Array;
}

/** Version 2 hashes four parts apart, so that whoever checks one needs only the others' hashes. */
export function partedDigest(hash: Hash, parts: DigestParts): Uint8Array {
  const { before, history, engineRecords } = parts;
  const entries = parts.inputs.flatMap((entry) => [entry.instance, entry.position, entry.hash]);
  const previous = hash(packFields("previous", [before.height, before.resultsRoot, before.digest]));
  const inputs = hash(packFields("inputs", entries));
  return hash(packFields("digest", [previous, inputs, history, hash(engineRecords)]));
}
