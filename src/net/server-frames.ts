/**
 * Frames for clients. There is a Reply for each request, so it is written straight into a frame of
 * the right size, byte for byte as the generated codec would.
 */
import { assert } from "../formats/assert.js";
import { NO_BYTES } from "../formats/bytes.js";
import { encode } from "../formats/codec.js";
import { ExecProof, type Reply, ServerMessage } from "../formats/generated/client.js";
import { encodeFrame, PREFIX_BYTES } from "./frames.js";

/** Each field's number and wire type, from client.proto. */
const Tag = {
  reply: 10,
  ...{ request: 10, outcome: 16, result: 26, failed: 34, path: 42, proof: 50, unchecked: 56 },
  ...{ index: 8, count: 16, sibling: 26 },
};

/** The replies of a block come in a row, and share their proof. */
let last: { proof: ExecProof | undefined; bytes: Uint8Array } = {
  proof: undefined,
  bytes: NO_BYTES,
};

export function serverFrame(message: ServerMessage): Uint8Array {
  const { body } = message;
  return body?.$case === "reply" ? replyFrame(body.value) : encodeFrame(ServerMessage, message);
}

function replyFrame(reply: Reply): Uint8Array {
  const { request, outcome, results, failed, path, proof, unchecked } = reply;
  if (proof && proof !== last.proof) last = { proof, bytes: encode(ExecProof, proof) };
  let failedSize = 0;
  for (const index of failed) failedSize += varintSize(index);
  const pathSize = path
    ? numberSize(path.index) + numberSize(path.count) + listSize(path.siblings)
    : 0;
  const size =
    (request.length > 0 ? fieldSize(request.length) : 0) +
    numberSize(outcome) +
    listSize(results) +
    (failedSize > 0 ? fieldSize(failedSize) : 0) +
    (path ? fieldSize(pathSize) : 0) +
    (proof ? fieldSize(last.bytes.length) : 0) +
    (unchecked === undefined ? 0 : 2);

  const out = Buffer.allocUnsafe(PREFIX_BYTES + fieldSize(size));
  let at = put(out, out.writeUInt32BE(fieldSize(size)), Tag.reply, size);
  if (request.length > 0) at = putBytes(out, at, Tag.request, request);
  if (numberSize(outcome) > 0) at = put(out, at, Tag.outcome, outcome);
  for (const result of results) at = putBytes(out, at, Tag.result, result);
  if (failedSize > 0) at = put(out, at, Tag.failed, failedSize);
  for (const index of failed) at = putVarint(out, at, index);
  if (path) {
    at = put(out, at, Tag.path, pathSize);
    if (path.index !== 0) at = put(out, at, Tag.index, path.index);
    if (path.count !== 0) at = put(out, at, Tag.count, path.count);
    for (const sibling of path.siblings) at = putBytes(out, at, Tag.sibling, sibling);
  }
  if (proof) at = putBytes(out, at, Tag.proof, last.bytes);
  if (unchecked !== undefined) at = put(out, at, Tag.unchecked, Number(unchecked));
  // The memory was not cleared, so a byte left unwritten would leak.
  assert(at === out.length, "a reply fills its frame");
  return out;
}

function varintSize(value: number): number {
  let size = 1;
  for (let rest = value >>> 7; rest > 0; rest >>>= 7) size++;
  return size;
}

/** A zero is left out. */
function numberSize(value: number): number {
  return value === 0 ? 0 : 1 + varintSize(value);
}

function fieldSize(length: number): number {
  return 1 + varintSize(length) + length;
}

function listSize(items: readonly Uint8Array[]): number {
  let size = 0;
  for (const { length } of items) size += fieldSize(length);
  return size;
}

function putVarint(out: Buffer, at: number, value: number): number {
  for (; value > 0x7f; value >>>= 7) out[at++] = value | 0x80;
  out[at] = value;
  return at + 1;
}

function put(out: Buffer, at: number, tag: number, value: number): number {
  out[at] = tag;
  return putVarint(out, at + 1, value);
}

function putBytes(out: Buffer, at: number, tag: number, bytes: Uint8Array): number {
  const start = put(out, at, tag, bytes.length);
  if (bytes.length > 0) out.set(bytes, start);
  return start + bytes.length;
}
