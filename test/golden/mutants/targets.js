// Which constants are mutated, and which of them no golden log can notice.

/** The modules in dist/ that hold the block rules. */
export const FILES = [
  "cluster/fingerprint.js",
  "core/clients/requests.js",
  "core/execution/access.js",
  "core/execution/batches.js",
  "core/execution/block.js",
  "core/execution/checkpoints.js",
  "core/execution/command-runner.js",
  "core/execution/executor.js",
  "core/execution/merkle.js",
  "core/execution/rows.js",
  "core/execution/sessions.js",
  "core/execution/stage.js",
  "core/execution/statements.js",
  "core/instances/chain.js",
  "core/ordering/dqbft/order-book.js",
  "core/snapshots/chunks.js",
  "core/snapshots/manifest.js",
  "core/snapshots/schedule.js",
  "kv/app.js",
  "kv/codec.js",
  "kv/rules.js",
  "wire/codec.js",
  "wire/limits.js",
  "wire/signed-bytes.js",
];

/** Why a mutant may survive. A constant's name alone stands for both of its mutants. */
export const EQUIVALENTS = {
  LOOKAHEAD_SLOTS: "It decides when signatures are checked, and not the verdicts.",
  TURN_BYTES: "It decides when a block pauses for other events, and not what runs.",
  SIGNATURES_PER_JOB: "It decides how checks are shared among threads, and not the verdicts.",
  SLAB_BYTES: "The size of a shared buffer.",
  WRITER_BYTES_KEPT: "It decides when a shared buffer is let go.",
  HASH_LENGTH: "It words the message about two cluster files that differ.",

  "REPLICAS_MAX +1": "It would admit a cluster file that the release refuses, which has no log.",
  PAYLOAD_BYTES_MAX: "It bounds what a replica accepts from a peer. Execution takes any length.",
  CLIENT_FRAME_BYTES_MAX: "A bound of the transport.",
  SERVER_FRAME_BYTES_MAX: "A bound of the transport.",
  PEER_FRAME_BYTES_MAX: "A bound of the transport.",
  LOG_RECORD_BYTES_MAX: "A bound of the log's files.",
  SIGNATURE_BYTES_MAX: "It bounds a peer's share of a snapshot's certificate.",
  ROW_BYTES_MAX: "Only the reader of a snapshot has it, and execution writes no row near it.",
  CHUNKS_MAX: "A replica gives up a larger snapshot. Reaching it takes about 100 GiB of state.",

  "UNIT_BYTES_MAX -1":
    "The unit doubles while it is below this, so it ends at the same power of 2.",
  "UINT32_MAX -1": "It chooses between two encoders, which agree on 2^32 - 1.",
  "COUNTER_BYTES_MAX +1":
    "No counter has over 20 bytes, so reading 22 refuses what reading 21 does.",
};
