/**
 * Tells a message's one encoding from the others that protobuf allows. Decoders differ on those: one
 * merges a field that comes twice, and another keeps the last. So proved bytes could be read two ways.
 */
import { BinaryWriter } from "@bufbuild/protobuf/wire";
import type { MessageSchema } from "./app-codec.js";
import { equalBytes } from "./bytes.js";
import type { Schema } from "./codec.js";

/** The writer's methods that `Matcher` answers by way of a real writer. */
const SCALARS = [
  "bool",
  "double",
  "fixed32",
  "fixed64",
  "float",
  "int32",
  "int64",
  "sfixed32",
  "sfixed64",
  "sint32",
  "sint64",
  "string",
  "uint64",
] as const;

/** Text gets a writer of its own, so that this one's buffer stays small. */
let numberWriter: BinaryWriter | undefined;

/** Stands in for a writer, and holds what it is given against `source`. It copies no byte field. */
class Matcher {
  private at = 0;
  private matches = true;
  /** Where each nested message that has begun must end. */
  private readonly ends: number[] = [];

  static {
    for (const name of SCALARS) {
      Reflect.set(Matcher.prototype, name, function (this: Matcher, value: never): Matcher {
        // NaN has many encodings, and which one a runtime writes is its own choice.
        if (Number.isNaN(value)) this.matches = false;
        const writer =
          name === "string" ? new BinaryWriter() : (numberWriter ??= new BinaryWriter());
        return this.raw(writer[name](value).finish());
      });
    }
  }

  constructor(private readonly source: Uint8Array) {}

  get matchedAll(): boolean {
    return this.matches && this.at === this.source.length;
  }

  uint32(value: number): this {
    let rest = value;
    for (; rest > 0x7f; rest >>>= 7) this.expect((rest & 0x7f) | 0x80);
    this.expect(rest);
    return this;
  }

  bytes(value: Uint8Array): this {
    return this.uint32(value.length).raw(value);
  }

  raw(value: Uint8Array): this {
    const { source, at } = this;
    this.at += value.length;
    const isInPlace = value.byteOffset === source.byteOffset + at && value.buffer === source.buffer;
    this.matches &&= isInPlace || equalBytes(value, source.subarray(at, this.at));
    return this;
  }

  /** A nested message's length is not known yet, so it is read here and checked by `join`. */
  fork(): this {
    let length = 0;
    for (let i = 0, more = true; more && i < 5; i++) {
      const byte = this.source[this.at + i] ?? 0;
      length |= (byte & 0x7f) << (7 * i);
      more = byte > 0x7f;
    }
    this.uint32(length);
    this.ends.push(this.at + length);
    return this;
  }

  join(): this {
    if (this.ends.pop() !== this.at) this.matches = false;
    return this;
  }

  private expect(byte: number): void {
    if (this.source[this.at++] !== byte) this.matches = false;
  }
}

/**
 * Whether `bytes` are exactly what `encodeMessage` gives for `message`. Ask it of a command that you
 * have decoded, and refuse the command if not: its receipt could read differently in another decoder.
 * A message that holds a NaN is never canonical.
 */
export function isCanonical<T>(schema: MessageSchema<T>, message: T, bytes: Uint8Array): boolean {
  const matcher = new Matcher(bytes);
  (schema as Schema<T>).encode(message, matcher as unknown as BinaryWriter);
  return matcher.matchedAll;
}
