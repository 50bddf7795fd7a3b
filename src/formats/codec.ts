import { BinaryReader, BinaryWriter } from "@bufbuild/protobuf/wire";

/** What the protobuf generator exports for each message type. */
export interface Schema<T> {
  encode(message: T, writer?: BinaryWriter): BinaryWriter;
  decode(input: BinaryReader | Uint8Array, length?: number): T;
}

/**
 * Two bytes on the wire can become an object of hundreds, so a frame's length does not bound what
 * decoding allocates. The number of tags and lengths read does. A packed list has no tags, so its
 * 64-bit numbers and booleans have a second budget of the same size.
 */
const READS_MAX = 500_000;

const UINT32_MAX = 2 ** 32 - 1;
/** The shared writer's buffer is let go once a message has made it this long. */
const WRITER_BYTES_KEPT = 2 ** 21;

const readUint32 = new BinaryReader(new Uint8Array(0)).uint32;

function readBudgeted(this: BudgetedReader): number {
  if (--this.readsLeft < 0) throw new RangeError("too many fields");
  return readUint32.call(this);
}

export class BudgetedReader extends BinaryReader {
  private valuesLeft: number;

  constructor(
    protected readonly source: Uint8Array,
    public readsLeft = READS_MAX,
  ) {
    super(source);
    this.uint32 = readBudgeted;
    this.valuesLeft = readsLeft;
  }

  override bool(): boolean {
    if (--this.valuesLeft < 0) throw new RangeError("too many values");
    return super.bool();
  }

  /** The library makes a BigInt of every value. Generated code takes a number just as well. */
  override uint64(): bigint | string {
    if (--this.valuesLeft < 0) throw new RangeError("too many values");
    const end = Math.min(this.pos + 4, this.len);
    for (let at = this.pos, value = 0; at < end; at++) {
      const byte = this.source[at] as number;
      value |= (byte & 0x7f) << (7 * (at - this.pos));
      if (byte >= 0x80) continue;
      this.pos = at + 1;
      return value as unknown as bigint;
    }
    return super.uint64();
  }
}

class Writer extends BinaryWriter {
  override uint64(value: string | number | bigint): this {
    const small = typeof value === "number" && value <= UINT32_MAX;
    return small ? this.uint32(value) : super.uint64(value);
  }
}

/** A new writer grows its buffer by doubling, which costs more than the encoding does. */
let idleWriter: Writer | undefined;

export function encode<T>(schema: Schema<T>, message: T, prefix?: Uint8Array): Uint8Array {
  const writer = idleWriter ?? new Writer();
  idleWriter = undefined;
  const bytes = schema.encode(message, prefix ? writer.raw(prefix) : writer).finish();
  if (bytes.length <= WRITER_BYTES_KEPT) idleWriter = writer;
  return bytes;
}

/** Decodes untrusted bytes, or gives undefined. Byte fields are views of the input. */
export function decode<T>(
  schema: Schema<T>,
  bytes: Uint8Array,
  readsMax = READS_MAX,
): T | undefined {
  try {
    const reader = new BudgetedReader(bytes, readsMax);
    const message = schema.decode(reader);
    return reader.pos === bytes.length ? message : undefined;
  } catch {
    return undefined;
  }
}
