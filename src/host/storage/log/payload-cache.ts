/** The payloads appended last, by location. */
export class PayloadCache {
  bytes = 0;
  private readonly payloads = new Map<number, Uint8Array>();

  constructor(private readonly bytesMax: number) {}

  get(location: number): Uint8Array | undefined {
    return this.payloads.get(location);
  }

  add(location: number, payload: Uint8Array): void {
    this.payloads.set(location, payload);
    this.bytes += weight(payload);
  }

  /** Drops the oldest until the rest fit, but none at or above `written`: they have no other copy. */
  shrink(written: number): void {
    if (this.bytes <= this.bytesMax) return;
    for (const [location, payload] of this.payloads) {
      if (this.bytes <= this.bytesMax || location >= written) return;
      this.payloads.delete(location);
      this.bytes -= weight(payload);
    }
  }
}

const ENTRY_BYTES = 256;

/** A payload is often a view, which keeps all of its buffer alive. */
function weight(payload: Uint8Array): number {
  return payload.buffer.byteLength + ENTRY_BYTES;
}
