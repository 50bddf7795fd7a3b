// Encodings written apart from the product's, so that a change there cannot move the golden logs.
import { createHash } from "node:crypto";

export const hex = (bytes) => Buffer.from(bytes).toString("hex");

export const sha256 = (bytes) => createHash("sha256").update(bytes).digest();

/** Joins byte strings, lists of bytes and UTF-8 text. */
export const concat = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));

export function varint(value) {
  const bytes = [];
  let rest = BigInt(value);
  for (; rest >= 128n; rest >>= 7n) bytes.push(Number(rest & 127n) | 128);
  return Buffer.from([...bytes, Number(rest)]);
}

function field(number, value) {
  if (typeof value === "number" || typeof value === "bigint") {
    return concat(varint(number * 8), varint(value));
  }
  return concat(varint(number * 8 + 2), varint(Buffer.byteLength(value)), value);
}

/** A protobuf message, from values by field number. A list repeats its field; undefined omits it. */
export function message(fields) {
  const parts = Object.entries(fields).flatMap(([number, values]) =>
    [values ?? []].flat().map((value) => field(Number(number), value)),
  );
  return Buffer.concat(parts);
}

/** Reads a well-formed protobuf message. Gives a function from a field's number to its values. */
export function fieldsOf(encoded) {
  const bytes = Buffer.from(encoded.buffer, encoded.byteOffset, encoded.length);
  const fields = [];
  let at = 0;
  function readVarint() {
    let value = 0;
    for (let scale = 1, more = true; more; scale *= 128) {
      value += (bytes[at] & 127) * scale;
      more = bytes[at++] >= 128;
    }
    return value;
  }
  while (at < bytes.length) {
    const [tag, number] = [readVarint(), readVarint()];
    (fields[tag >>> 3] ??= []).push(tag & 7 ? bytes.subarray(at, (at += number)) : number);
  }
  return (number) => fields[number] ?? [];
}

/** The prefix, then each number as 8 bytes and each byte string after a 4-byte length. */
export function packFields(prefix, fields) {
  const bigEndian = (value, bytes) =>
    Buffer.from(value.toString(16).padStart(2 * bytes, "0"), "hex");
  const parts = fields.flatMap((value) =>
    typeof value === "number" ? [bigEndian(value, 8)] : [bigEndian(value.length, 4), value],
  );
  return concat(prefix, ...parts);
}

/** What is signed for `purpose` in epoch 0 of the cluster with this fingerprint. */
export function signedBytes(fingerprint, purpose, ...fields) {
  return packFields(`destiny/1/${purpose}\0`, [Buffer.from(fingerprint, "hex"), 0, ...fields]);
}
