/** What those who ask and those who answer must both know. */
import { KIB, MIB, PAYLOAD_BYTES_MAX } from "../../formats/limits.js";

export const ENTRIES_PER_QUERY = 1024;
export const PAYLOADS_PER_QUERY = 256;
/** An answer stops after the payload that reaches this. */
export const PAYLOADS_BYTES_ENOUGH = PAYLOAD_BYTES_MAX / 2;
/** An answer that is cut short for its link's sake has at least this, or all that was asked. */
export const ANSWER_BYTES_MIN = 8 * KIB;
/** About what an answer takes on the wire besides its content. */
export const ANSWER_OVERHEAD_BYTES = 64;

/** What may be outstanding between two replicas. */
export const QUERIES_PER_PEER_MAX = 64;
export const WINDOW_BYTES_MAX = 8 * MIB;

/** Half of 0.5 Mbit/s: what the thinnest link that is provided for has to spare. */
export const THIN_BYTES_PER_MS = 32;
