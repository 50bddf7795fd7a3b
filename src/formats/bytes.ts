export const NO_BYTES = new Uint8Array(0);
export const HASH_BYTES = 32;

export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

export function equalBytes(a: Uint8Array | undefined, b: Uint8Array | undefined): boolean {
  if (a === undefined || b === undefined || a.length !== b.length) return false;
  for (let i = 0; i < a.length; i++) if (a[i] !== b[i]) return false;
  return true;
}

/** One character per byte: usable as a Map key, and ordered as the bytes are. */
export function toKey(bytes: Uint8Array): string {
  return asBuffer(bytes).toString("latin1");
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

/** A decoded message that shares no memory with its frame, which a sender can pad to megabytes. */
export function detach<T>(message: T): T {
  if (typeof message !== "object" || message === null) return message;
  if (message instanceof Uint8Array) return (message.length ? copyBytes(message) : NO_BYTES) as T;
  if (Array.isArray(message)) return message.map(detach) as T;
  const copy = { ...message };
  for (const name in copy) copy[name] = detach(copy[name]);
  return copy;
}
