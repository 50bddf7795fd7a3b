/**
 * The bytes of the store's commands and results (proto/kv.proto). A put and its result are also
 * written and read directly, since the general codec costs several times as much as the put does.
 */
import { decodeMessage, encodeMessage, isCanonical } from "../../app.js";
import { KvCommand, KvPage, KvResult, KvTxnResult } from "../../formats/generated/kv.js";
import { COMMAND_READS_MAX } from "./limits.js";

export type Command = NonNullable<KvCommand["body"]>;

const BYTES_FIELD_1 = 0x0a;
const BYTES_FIELD_2 = 0x12;
const NUMBER_FIELD_1 = 0x08;
const NO_BYTES = new Uint8Array(0);
/** Well above what a full page takes. Only clients decode results, so it decides none. */
const RESULT_READS_MAX = 500_000;

function varintBytes(value: number): number {
  let bytes = 1;
  for (let rest = value; rest >= 128; rest = Math.floor(rest / 128)) bytes++;
  return bytes;
}

function writeHeader(out: Uint8Array, offset: number, tag: number, value: number): number {
  let at = offset;
  let rest = value;
  out[at++] = tag;
  for (; rest >= 128; rest = Math.floor(rest / 128)) out[at++] = (rest % 128) | 128;
  out[at++] = rest;
  return at;
}

/** The number after `tag`, or -1 unless it is there in its shortest form and a safe integer. */
function readHeader(bytes: Uint8Array, offset: number, tag: number): number {
  if (bytes[offset] !== tag) return -1;
  let value = 0;
  for (let i = 1, scale = 1; i <= 8; i++, scale *= 128) {
    const byte = bytes[offset + i];
    if (byte === undefined || (byte === 0 && i > 1)) return -1;
    value += (byte & 127) * scale;
    if (byte < 128) return Number.isSafeInteger(value) ? value : -1;
  }
  return -1;
}

function encodePut(key: Uint8Array, value: Uint8Array): Uint8Array {
  const size = 2 + varintBytes(key.length) + key.length + varintBytes(value.length) + value.length;
  const out = Buffer.allocUnsafe(1 + varintBytes(size) + size);
  const keyAt = writeHeader(
    out,
    writeHeader(out, 0, BYTES_FIELD_1, size),
    BYTES_FIELD_1,
    key.length,
  );
  out.set(key, keyAt);
  out.set(value, writeHeader(out, keyAt + key.length, BYTES_FIELD_2, value.length));
  return out;
}

/**
 * Reads a put in its canonical encoding. It also takes an empty value that is written out, which
 * clients of the first release send, and which every decoder reads alike.
 */
function decodePut(bytes: Uint8Array): Command | undefined {
  const size = readHeader(bytes, 0, BYTES_FIELD_1);
  const putAt = 1 + varintBytes(size);
  if (size < 0 || putAt + size !== bytes.length) return undefined;
  const keyBytes = readHeader(bytes, putAt, BYTES_FIELD_1);
  if (keyBytes <= 0) return undefined;
  const keyAt = putAt + 1 + varintBytes(keyBytes);
  const keyEnd = keyAt + keyBytes;
  const valueBytes = readHeader(bytes, keyEnd, BYTES_FIELD_2);
  const valueAt = keyEnd + 1 + varintBytes(valueBytes);
  if (valueBytes < 0 || valueAt + valueBytes !== bytes.length) return undefined;
  return {
    $case: "put",
    value: { key: bytes.subarray(keyAt, keyEnd), value: bytes.subarray(valueAt) },
  };
}

export function encodeCommand(body: Command): Uint8Array {
  if (body.$case === "put" && body.value.value.length > 0) {
    return encodePut(body.value.key, body.value.value);
  }
  return encodeMessage(KvCommand, { body });
}

/** Undefined for bytes that are not a command, in any encoding. */
export function decodeCommand(bytes: Uint8Array): Command | undefined {
  return decodePut(bytes) ?? decodeMessage(KvCommand, bytes, COMMAND_READS_MAX)?.body;
}

/** As `decodeCommand`, but tells a command's one encoding from the others. */
export function decodeStrictly(bytes: Uint8Array): Command | "not-canonical" | undefined {
  const put = decodePut(bytes);
  if (put) return put;
  const body = decodeMessage(KvCommand, bytes, COMMAND_READS_MAX)?.body;
  return body && !isCanonical(KvCommand, { body }, bytes) ? "not-canonical" : body;
}

export function encodeResult(result: KvResult): Uint8Array {
  if (result.value.length > 0 || result.revision === 0) return encodeMessage(KvResult, result);
  const out = new Uint8Array(1 + varintBytes(result.revision));
  writeHeader(out, 0, NUMBER_FIELD_1, result.revision);
  return out;
}

export function decodeResult(bytes: Uint8Array): KvResult | undefined {
  const revision = readHeader(bytes, 0, NUMBER_FIELD_1);
  if (revision >= 0 && bytes.length === 1 + varintBytes(revision)) {
    return { revision, value: NO_BYTES };
  }
  return decodeMessage(KvResult, bytes, RESULT_READS_MAX);
}

export function decodePage(bytes: Uint8Array): KvPage | undefined {
  return decodeMessage(KvPage, bytes, RESULT_READS_MAX);
}

export function decodeTxnResult(bytes: Uint8Array): KvTxnResult | undefined {
  return decodeMessage(KvTxnResult, bytes, RESULT_READS_MAX);
}
