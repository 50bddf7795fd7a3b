/**
 * The bytes of a batch, of a session's row and of its stored results. Every request is written in all
 * three, and the general codec costs several times as much as these do. They give the same bytes.
 */
import { HASH_BYTES } from "../../formats/bytes.js";
import type { Signed } from "../../formats/generated/client.js";
import type { Results, SessionRow, StoredReply } from "../../formats/generated/state.js";

const numberTag = (field: number): number => field << 3;
const bytesTag = (field: number): number => (field << 3) | 2;

function varintBytes(value: number): number {
  let bytes = 1;
  for (let rest = value; rest >= 128; rest = Math.floor(rest / 128)) bytes++;
  return bytes;
}

/** A number that is 0 is left out. */
const numberBytes = (value: number): number => (value === 0 ? 0 : 1 + varintBytes(value));
const fieldBytes = (length: number): number => 1 + varintBytes(length) + length;

function writeVarint(out: Uint8Array, offset: number, value: number): number {
  let [at, rest] = [offset, value];
  for (; rest >= 128; rest = Math.floor(rest / 128)) out[at++] = (rest % 128) | 128;
  out[at++] = rest;
  return at;
}

function writeNumber(out: Uint8Array, at: number, field: number, value: number): number {
  if (value === 0) return at;
  out[at] = numberTag(field);
  return writeVarint(out, at + 1, value);
}

function writeLength(out: Uint8Array, at: number, field: number, length: number): number {
  out[at] = bytesTag(field);
  return writeVarint(out, at + 1, length);
}

function writeBytes(out: Uint8Array, offset: number, field: number, bytes: Uint8Array): number {
  const at = writeLength(out, offset, field, bytes.length);
  out.set(bytes, at);
  return at + bytes.length;
}

const signedBytes = ({ body, signature }: Signed): number =>
  fieldBytes(body.length) + fieldBytes(signature.length);

/** Of well-formed requests, so no field is empty. */
export function encodeBatch(requests: readonly Signed[]): Uint8Array {
  const length = requests.reduce((sum, signed) => sum + fieldBytes(signedBytes(signed)), 0);
  const out = Buffer.allocUnsafeSlow(length);
  let at = 0;
  for (const signed of requests) {
    at = writeBytes(out, writeLength(out, at, 1, signedBytes(signed)), 1, signed.body);
    at = writeBytes(out, at, 2, signed.signature);
  }
  return out;
}

/** With a root of zeros, which `rootOffsetIn` finds. */
export function encodeResults({
  target,
  results,
  failed,
}: Omit<Results, "commandsRoot">): Uint8Array {
  let length = numberBytes(target) + fieldBytes(HASH_BYTES);
  let failedBytes = 0;
  for (const result of results) length += fieldBytes(result.length);
  for (const index of failed) failedBytes += varintBytes(index);
  const out = new Uint8Array(length + (failedBytes && fieldBytes(failedBytes)));
  let at = writeLength(out, writeNumber(out, 0, 1, target), 2, HASH_BYTES) + HASH_BYTES;
  for (const result of results) at = writeBytes(out, at, 3, result);
  if (failedBytes > 0) at = writeLength(out, at, 4, failedBytes);
  for (const index of failed) at = writeVarint(out, at, index);
  return out;
}

export function rootOffsetIn(results: Uint8Array): number {
  return results[0] === numberTag(1) ? 4 : 2;
}

function replyBytes({ first, count, size, results: { length } }: StoredReply): number {
  return (
    numberBytes(first) + numberBytes(count) + numberBytes(size) + (length && fieldBytes(length))
  );
}

export function encodeSession(session: SessionRow): Uint8Array {
  const { next, coordinator, assignNumber, replies, activeAt, ranAt } = session;
  let length = numberBytes(next) + numberBytes(coordinator) + numberBytes(assignNumber);
  for (const reply of replies) length += fieldBytes(replyBytes(reply));
  const out = Buffer.allocUnsafe(length + numberBytes(activeAt) + numberBytes(ranAt));
  let at = writeNumber(out, 0, 1, next);
  at = writeNumber(out, at, 2, coordinator);
  at = writeNumber(out, at, 3, assignNumber);
  for (const reply of replies) {
    at = writeLength(out, at, 4, replyBytes(reply));
    at = writeNumber(out, at, 1, reply.first);
    at = writeNumber(out, at, 2, reply.count);
    at = writeNumber(out, at, 3, reply.size);
    if (reply.results.length > 0) at = writeBytes(out, at, 4, reply.results);
  }
  writeNumber(out, writeNumber(out, at, 5, activeAt), 6, ranAt);
  return out;
}
