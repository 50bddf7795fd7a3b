/**
 * The limits that both ends of a link must know, derived from the few that users see. Clients keep
 * to them so as to fail early. What a block accepts is fixed apart, in core/rules/constants.ts.
 */

export const KIB = 1024;
export const MIB = 1024 * KIB;

export const REPLICAS_MAX = 512;
export const COMMAND_BYTES_MAX = 2 * MIB;
export const RESULT_BYTES_MAX = 2 * MIB;

/** Room for the fields, signatures and paths that wrap a body. */
const ENVELOPE_BYTES = 64 * KIB;

export const NONCE_BYTES = 16;
export const REQUEST_COMMANDS_MAX = 1024;
export const REQUEST_BYTES_MAX = COMMAND_BYTES_MAX + ENVELOPE_BYTES;
/** The replies that a session may leave unacknowledged. */
export const SESSION_REPLIES_MAX = 64;

export const BATCH_REQUESTS_MAX = 4096;
export const PAYLOAD_BYTES_MAX = REQUEST_BYTES_MAX + ENVELOPE_BYTES;

export const CLIENT_FRAME_BYTES_MAX = REQUEST_BYTES_MAX + ENVELOPE_BYTES;
/** A request stops once its results reach the limit of one, so they stay below twice that. */
export const SERVER_FRAME_BYTES_MAX = 2 * RESULT_BYTES_MAX + ENVELOPE_BYTES;
export const PEER_FRAME_BYTES_MAX = 4 * PAYLOAD_BYTES_MAX;
export const LOG_RECORD_BYTES_MAX = PEER_FRAME_BYTES_MAX;

/** Views, positions and heights stay below this, so sums of them are exact. */
export const COUNT_MAX = 2 ** 48;

export const PIPELINE_DEPTH_MAX = 128;
/** How many of its last shares ThreshSign repeats, unless the pipeline is deeper. */
export const REPEATS_MIN = 16;
