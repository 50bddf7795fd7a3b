/** The engine's protobuf codec as applications get it, with types that name no library. */
import { NO_BYTES } from "./bytes.js";
import { decode, encode, type Schema } from "./codec.js";

/**
 * What ts-proto generates for a protobuf message, with 64-bit fields as numbers, which is its
 * default. The generated code must import the copy of `@bufbuild/protobuf` that this package uses.
 */
export interface MessageSchema<T> {
  /** Writes a message. `encodeMessage` calls it with a writer of its own as a second argument. */
  encode(message: T): { finish(): Uint8Array };
  /** Reads a message. `decodeMessage` calls it with a reader of its own in place of the bytes. */
  decode(input: Uint8Array): T;
}

/** Encodes a protobuf message. It reuses one writer, and the bytes that it gives are the caller's. */
export function encodeMessage<T>(schema: MessageSchema<T>, message: T): Uint8Array {
  return encode(schema as Schema<T>, message);
}

/**
 * Decodes a protobuf message from untrusted bytes. Byte fields are views of the input. Gives
 * undefined if the bytes are malformed, or take more than `readsMax` reads: one for each tag, each
 * length and each 32-bit varint. Two bytes can become an object of hundreds, so it is this budget
 * that bounds memory. It decides which commands an application accepts: keep it fixed in a version.
 */
export function decodeMessage<T>(
  schema: MessageSchema<T>,
  bytes: Uint8Array,
  readsMax: number,
): T | undefined {
  if (!(readsMax >= 0)) throw new TypeError("decodeMessage needs a readsMax of 0 or more");
  const message = decode(schema as Schema<T>, bytes, readsMax);
  // No bytes are a valid message of every schema. Code that fails on them does not know our reader,
  // and would otherwise make every input look malformed.
  if (message === undefined && decode(schema as Schema<T>, NO_BYTES) === undefined) {
    throw new Error(
      "The schema is not ts-proto's, or imports another copy of @bufbuild/protobuf than " +
        'destiny-bft does. "npm ls @bufbuild/protobuf" must show one version',
    );
  }
  return message;
}
