export const NO_BYTES = new Uint8Array(0);
export const HASH_BYTES = 32;

/** The kind of a typed array, from the array itself: no other object can pass for one. */
const kindOf = Reflect.getOwnPropertyDescriptor(
  Object.getPrototypeOf(Uint8Array.prototype) as object,
  Symbol.toStringTag,
)?.get as (this: unknown) => string | undefined;

/** A `Uint8Array` or `Buffer` of any realm. `instanceof` knows none from `node:vm`, as under Jest. */
export function isBytes(value: unknown): value is Uint8Array {
  return kindOf.call(value) === "Uint8Array";
}

export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

export function equalBytes(a: Uint8Array | undefined, b: Uint8Array | undefined): boolean {
  if (a === undefined || b === undefined || a.length !== b.length) return false;
  for (let i = 0; i < a.length; i++) if (a[i] !== b[i]) return false;
  return true;
}

/** V8 keeps an array up to this long in its own heap. Asking for its `buffer` moves it out, which is dear. */
export const SHORT_BYTES_MAX = 64;
let spelled: Buffer | undefined;

/** One character per byte: usable as a Map key, and ordered as the bytes are. */
export function toKey(bytes: Uint8Array): string {
  if (!isBytes(bytes) || bytes.length > SHORT_BYTES_MAX) return asBuffer(bytes).toString("latin1");
  (spelled ??= Buffer.alloc(SHORT_BYTES_MAX)).set(bytes);
  return spelled.toString("latin1", 0, bytes.length);
}

export function fromKey(key: string): Uint8Array {
  return Buffer.from(key, "latin1");
}

export function toHex(bytes: Uint8Array): string {
  return asBuffer(bytes).toString("hex");
}

/** A decoded field is a view that keeps its whole frame alive. Copy what is kept for long. */
export function copyBytes(bytes: Uint8Array): Uint8Array {
  return new Uint8Array(bytes);
}

/**
 * Bytes, or text in an encoding, in a Buffer that has its memory to itself. `Buffer.from`, `Buffer.concat` and
 * `readFileSync` put what is small in a pool, which any other small Buffer's `buffer` reaches.
 */
export function unpooled(source: Uint8Array | string, encoding?: BufferEncoding): Buffer {
  if (typeof source !== "string") {
    const copy = Buffer.alloc(source.length);
    copy.set(source);
    return copy;
  }
  const bytes = Buffer.alloc(Buffer.byteLength(source, encoding));
  const length = bytes.write(source, encoding);
  return length === bytes.length ? bytes : unpooled(bytes.subarray(0, length));
}

/** A view may keep this much alive beyond an eighth more than itself: about what a copy costs. */
const VIEW_SLACK_BYTES = 256;

/**
 * A decoded message of which any field may be kept, and counted by its length. A field that is
 * nearly all of its frame stays a view, so a payload is not copied. The message is not changed.
 */
export function tighten<T>(message: T): T {
  if (typeof message !== "object" || message === null) return message;
  if (isBytes(message)) {
    const { length } = message;
    if (length === 0) return NO_BYTES as T;
    const spareBytes = message.buffer.byteLength - length;
    return spareBytes > length / 8 + VIEW_SLACK_BYTES ? (copyBytes(message) as T) : message;
  }
  if (Array.isArray(message)) {
    return typeof message[0] === "object" ? (message.map(tighten) as T) : message;
  }
  const copy = { ...message };
  for (const name in copy) copy[name] = tighten(copy[name]);
  return copy;
}

/** A decoded message that shares no memory with its frame, which a sender can pad to megabytes. */
export function detach<T>(message: T): T {
  if (typeof message !== "object" || message === null) return message;
  if (isBytes(message)) return (message.length ? copyBytes(message) : NO_BYTES) as T;
  if (Array.isArray(message)) return message.map(detach) as T;
  const copy = { ...message };
  for (const name in copy) copy[name] = detach(copy[name]);
  return copy;
}
