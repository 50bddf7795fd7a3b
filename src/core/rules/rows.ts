/**
 * The keys of the replicated state. The engine's rows begin with byte 0, the application's with 1.
 */
import { defined } from "../../formats/assert.js";
import { toKey } from "../../formats/bytes.js";
import { decode, type Schema } from "../../formats/codec.js";
import { packFields } from "../../formats/signed-bytes.js";

/** A state key is a string with one character per byte, so it can key a Map and sorts by byte. */
export type Row = readonly [key: string, value: Uint8Array];

export interface Range {
  readonly start: string;
  /** Exclusive. */
  readonly end: string;
  readonly rowsMax: number;
  /** Stop after the row whose key and value bring the total to this. */
  readonly bytesMax: number;
}

export const APPLICATION_PREFIX = "\x01";

/** A ProgressRow. */
export const PROGRESS_ROW = "\0p";
/** The last Checkpoint taken, unsigned. */
export const CHECKPOINT_ROW = "\0x";
/** Followed by a client's public key: a KeyRow. */
export const KEY_PREFIX = "\0k";
/** Followed by a session and a command's number: its Results. */
export const REPLY_PREFIX = "\0r";
/** Followed by a session: its SessionRow. */
export const SESSION_PREFIX = "\0s";

const spelled = Buffer.alloc(2 ** 16, APPLICATION_PREFIX);

/** Made in one piece: a joined string must be flattened before it is hashed, and compares slowly. */
export function applicationKey(key: Uint8Array): string {
  spelled.set(key, 1);
  return spelled.toString("latin1", 0, 1 + key.length);
}

/** A CursorRow. */
export function cursorRow(instance: number): string {
  return "\0c" + String.fromCharCode(instance >>> 8, instance & 0xff);
}

export function keyRow(key: Uint8Array): string {
  return KEY_PREFIX + toKey(key);
}

/** A BudgetRow. `key` is `toKey` of a client's. */
export function budgetRow(key: string): string {
  return "\0b" + key;
}

export interface SessionId {
  readonly key: Uint8Array;
  readonly nonce: Uint8Array;
  readonly openedAt: number;
}

/** The key of a session's row is its prefix, the client's key, the nonce, and `openedAt` in eight bytes. */
const [KEY_AT, NONCE_AT, OPENED_AT] = [2, 34, 50];
export const SESSION_ROW_BYTES = 58;

const spelledSession = Buffer.alloc(SESSION_ROW_BYTES, SESSION_PREFIX);

/** A SessionRow. The key and the nonce must have their sizes. */
export function sessionRow({ key, nonce, openedAt }: SessionId): string {
  spelledSession.set(key, KEY_AT);
  spelledSession.set(nonce, NONCE_AT);
  spelledSession.writeUInt32BE(Math.floor(openedAt / 2 ** 32), OPENED_AT);
  spelledSession.writeUInt32BE(openedAt % 2 ** 32, OPENED_AT + 4);
  return spelledSession.toString("latin1");
}

/** Views of a session's row key, which lies at this place in `bytes`. */
export function sessionParts(bytes: Uint8Array, at: number): Omit<SessionId, "openedAt"> {
  const [buffer, start] = [bytes.buffer, bytes.byteOffset + at];
  return {
    key: new Uint8Array(buffer, start + KEY_AT, NONCE_AT - KEY_AT),
    nonce: new Uint8Array(buffer, start + NONCE_AT, OPENED_AT - NONCE_AT),
  };
}

/** The Results of the request that began at `first`, in the session with this row. */
export function replyRow(session: string, first: number): string {
  return REPLY_PREFIX + session.slice(2) + toKey(packFields("", [first]));
}

/** A request's key is looked up in a dozen maps, which compare strings only if they are not the same one. */
const owners = new Map<string, string>();
const OWNERS_MAX = 1024;

/** `toKey` of the client key that the session with this row belongs to. */
export function ownerOf(session: string): string {
  const owner = session.slice(KEY_AT, NONCE_AT);
  const known = owners.get(owner);
  if (known !== undefined) return known;
  if (owners.size >= OWNERS_MAX) owners.clear();
  owners.set(owner, owner);
  return owner;
}

export function openedAtOf(sessionKey: string): number {
  return [...sessionKey.slice(-8)].reduce((sum, byte) => sum * 256 + byte.charCodeAt(0), 0);
}

/** One place in a client key's table of sessions. Its value is the key of a SessionRow. */
export function seatRow(key: Uint8Array, seat: number): string {
  return "\0t" + toKey(key) + toKey(packFields("", [seat]));
}

export interface RowReader {
  get(key: string): Uint8Array | undefined;
}

export interface RowScanner {
  /** `more` tells whether the range holds a row beyond those given. */
  scan(range: Range, done: (rows: Row[], more: boolean) => void): void;
}

export function readRow<T>(reader: RowReader, schema: Schema<T>, key: string): T | undefined {
  const bytes = reader.get(key);
  return bytes && defined(decode(schema, bytes), "a readable engine row");
}

/** The first key that sorts after every key with this prefix, which must not be all 0xff. */
export function prefixEnd(prefix: string): string {
  let length = prefix.length;
  while (prefix.charCodeAt(length - 1) === 0xff) length--;
  return prefix.slice(0, length - 1) + String.fromCharCode(prefix.charCodeAt(length - 1) + 1);
}
