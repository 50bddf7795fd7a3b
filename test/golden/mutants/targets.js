// Which constants are mutated, and which of them no golden log can notice.
import { readdirSync } from "node:fs";

const RULES = new URL("../../../dist/core/rules", import.meta.url);

/** The modules in dist/ that hold the block rules, the formats under them, and the store's rules. */
export const FILES = [
  ...readdirSync(RULES)
    .filter((name) => name.endsWith(".js"))
    .map((name) => `core/rules/${name}`),
  "formats/cluster/fingerprint.js",
  "formats/codec.js",
  "formats/entry-hash.js",
  "formats/merkle.js",
  "formats/signed-bytes.js",
  "formats/statements.js",
  "core/certificates/checkpoints.js",
  "apps/kv/app.js",
  "apps/kv/codec.js",
  "apps/kv/limits.js",
  "apps/kv/rules.js",
];

/** Why a mutant may survive. A constant's name alone stands for both of its mutants. */
export const EQUIVALENTS = {
  RESULT_READS_MAX: "Only the store's client has it, to read results.",
  READS_MAX:
    "The decoder's default. The rules give their own budget for any input that can reach it.",
  SLAB_BYTES: "The size of a shared buffer.",
  WRITER_BYTES_KEPT: "It decides when a shared buffer is let go.",
  SPARE_BYTES_MAX: "It decides whether a block's buffer is used again.",
  FIRST_BYTES: "The size from which a buffer grows.",
  OWNERS_MAX: "The size of a cache.",
  WEIGHT_MAX: "The size of a cache.",
  HASH_WEIGHT: "It decides which thread hashes.",
  SPELLED_LENGTH_MAX: "It chooses between two ways to write the same bytes.",
  CHANGES_MAX: "Any number above a block's count of changes sorts them alike.",
  HASH_LENGTH: "It words the message about two cluster files that differ.",

  SIGNATURE_BYTES_MAX: "It bounds a peer's share of a snapshot's certificate.",
  ROW_BYTES_MAX: "Only the reader of a snapshot has it, and execution writes no row near it.",
  SNAPSHOT_VERSION: "Only the reader of a manifest has it, to word its refusal of a newer one.",
  "EMPTY_STREAM.sizes.allowanceBytes":
    "An empty stream has nothing to clean, and its first block sets the allowance anew.",
  CHUNKS_MAX: "A replica gives up a larger snapshot. Reaching it takes about 100 GiB of state.",

  "PRICES.request": "It counts only in a block's `costs`. A replay must not add to a key's debt.",
  "STACK_CHECK.calls": "It moves the depth at which the stack ends, which no log can pin.",
  "STACK_CHECK.bytes": "It moves the depth at which the stack ends, which no log can pin.",

  "VERSION_1.chunkUnitBytesMax -1":
    "The unit doubles while it is below this, so it ends at the same power of 2.",
  "UINT32_MAX -1": "It chooses between two encoders, which agree on 2^32 - 1.",
  "UINT32_MAX +1":
    "No log brings this encoder 2^32, since sessions have their own. The codec's test does.",
  "COUNTER_BYTES_MAX +1":
    "No counter has over 20 bytes, so reading 22 refuses what reading 21 does.",
};
