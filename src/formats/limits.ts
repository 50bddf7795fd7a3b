/** Every size limit, derived from the few that users see so that they cannot disagree. */

export const KIB = 1024;
export const MIB = 1024 * KIB;

export const REPLICAS_MAX = 512;
export const KEY_BYTES_MAX = 4 * KIB;
export const VALUE_BYTES_MAX = MIB;
export const COMMAND_BYTES_MAX = 2 * MIB;
export const RESULT_BYTES_MAX = 2 * MIB;
export const TXN_OPERATIONS_MAX = 1024;

/** Room for the fields, signatures and paths that wrap a body. */
const ENVELOPE_BYTES = 64 * KIB;

/** An application may wrap a user's key or value in a little of its own. */
export const STORE_KEY_BYTES_MAX = KEY_BYTES_MAX + 256;
export const STORE_VALUE_BYTES_MAX = VALUE_BYTES_MAX + 256;
/** What one command may write, and how it may scan. */
export const COMMAND_WRITE_BYTES_MAX = 8 * COMMAND_BYTES_MAX;
export const COMMAND_SCANS_MAX = 64;
export const SCAN_ROWS_MAX = 10_000;
/** A scan stops after the row that reaches this. */
export const SCAN_BYTES_MAX = RESULT_BYTES_MAX / 4;

export const NONCE_BYTES = 16;
export const REQUEST_COMMANDS_MAX = 1024;
export const REQUEST_BYTES_MAX = COMMAND_BYTES_MAX + ENVELOPE_BYTES;
/** A request stops after the command whose result reaches this. */
export const REQUEST_RESULT_BYTES_MAX = RESULT_BYTES_MAX;
/** A session with this much unacknowledged runs nothing more. */
export const SESSION_REPLIES_MAX = 64;
export const SESSION_REPLY_BYTES_MAX = 2 * REQUEST_RESULT_BYTES_MAX;
/** Once a block's results and writes reach this, instances that had their share are told to retry. */
export const BLOCK_BYTES_MAX = 4 * COMMAND_WRITE_BYTES_MAX;

export const BATCH_REQUESTS_MAX = 4096;
export const PAYLOAD_BYTES_MAX = REQUEST_BYTES_MAX + ENVELOPE_BYTES;
export const ORDER_ASSIGNS_MAX = 256;

export const CLIENT_FRAME_BYTES_MAX = REQUEST_BYTES_MAX + ENVELOPE_BYTES;
export const SERVER_FRAME_BYTES_MAX = REQUEST_RESULT_BYTES_MAX + RESULT_BYTES_MAX + ENVELOPE_BYTES;
export const PEER_FRAME_BYTES_MAX = 4 * PAYLOAD_BYTES_MAX;
export const LOG_RECORD_BYTES_MAX = PEER_FRAME_BYTES_MAX;

/** Views, positions and heights stay below this, so sums of them are exact. */
export const COUNT_MAX = 2 ** 48;

/**
 * How many of its last shares ThreshSign repeats. Also the deepest pipeline, since a restarted leader
 * asks again for all it had in flight.
 */
export const REPEATS_MAX = 16;
