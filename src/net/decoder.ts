/** Decodes frames into messages that are free of them, and remembers the digests that came along. */
import { NO_BYTES, SHORT_BYTES_MAX, tighten } from "../formats/bytes.js";
import { BudgetedReader, type Schema } from "../formats/codec.js";
import { KIB } from "../formats/limits.js";
import type { Hash } from "../formats/signed-bytes.js";
import type { RangeDigest } from "./inlet.js";

/** The digest of a shorter field is remembered only until the next. It is soon worked out again. */
const REMEMBERED_BYTES_MIN = KIB;

class TightReader extends BudgetedReader {
  known: RangeDigest | undefined;
  /** The field that was read from exactly the known range, whatever else the frame repeats. */
  knownField: Uint8Array | undefined;

  override bytes(): Uint8Array {
    const { source, known } = this;
    const length = this.uint32();
    const start = this.pos;
    this.pos += length;
    if (this.pos > this.len) throw new RangeError("premature EOF");
    if (length === 0) return NO_BYTES;
    let field: Uint8Array;
    if (length > SHORT_BYTES_MAX) {
      field = tighten(source.subarray(start, this.pos));
    } else {
      field = new Uint8Array(length);
      for (let i = 0; i < length; i++) field[i] = source[start + i] as number;
    }
    if (start === known?.start && length === known.length) this.knownField = field;
    return field;
  }
}

export class Decoder {
  private readonly digests = new WeakMap<Uint8Array, Uint8Array>();
  private lastField: Uint8Array | undefined;
  private lastDigest: Uint8Array = NO_BYTES;

  /** Gives what `tighten(decode(schema, frame))` would, in one pass. */
  decode<T>(schema: Schema<T>, frame: Uint8Array, known?: RangeDigest): T | undefined {
    const reader = new TightReader(frame);
    reader.known = known;
    let message: T;
    try {
      message = schema.decode(reader);
    } catch {
      return undefined;
    }
    if (known && reader.knownField) this.remember(reader.knownField, known.digest);
    return reader.pos === frame.length ? message : undefined;
  }

  /** SHA-256 that skips the work for a field which came with its digest: that very array. */
  sparing(sha256: Hash): Hash {
    return (data) => {
      if (data === this.lastField) return this.lastDigest;
      return (data.length >= REMEMBERED_BYTES_MIN && this.digests.get(data)) || sha256(data);
    };
  }

  private remember(field: Uint8Array, digest: Uint8Array): void {
    if (field.length >= REMEMBERED_BYTES_MIN) return void this.digests.set(field, digest);
    this.lastField = field;
    this.lastDigest = digest;
  }
}
