import { BinaryReader, type BinaryWriter } from "@bufbuild/protobuf/wire";

/** What the protobuf generator exports for each message type. */
export interface Schema<T> {
  encode(message: T, writer?: BinaryWriter): BinaryWriter;
  decode(input: BinaryReader | Uint8Array, length?: number): T;
}

/**
 * Two bytes on the wire can become an object of hundreds, so a frame's length does not bound what
 * decoding allocates. The number of tags and lengths read does.
 */
const READS_MAX = 500_000;

class BudgetedReader extends BinaryReader {
  constructor(bytes: Uint8Array, readsMax: number) {
    super(bytes);
    const read = this.uint32;
    let left = readsMax;
    this.uint32 = (): number => {
      if (--left < 0) throw new RangeError("too many fields");
      return read.call(this);
    };
  }
}

export function encode<T>(schema: Schema<T>, message: T): Uint8Array {
  return schema.encode(message).finish();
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
