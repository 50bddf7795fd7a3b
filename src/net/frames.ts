/** A frame is a 4-byte big-endian length and that many bytes. An empty frame is a heartbeat. */
import { encode, type Schema } from "../formats/codec.js";
import { LinkError } from "./errors.js";

export const PREFIX_BYTES = 4;
export const HEARTBEAT = new Uint8Array(PREFIX_BYTES);

export function encodeFrame<T>(schema: Schema<T>, message: T): Uint8Array {
  const frame = encode(schema, message, HEARTBEAT);
  const length = frame.length - PREFIX_BYTES;
  frame[0] = length >>> 24;
  frame[1] = length >>> 16;
  frame[2] = length >>> 8;
  frame[3] = length;
  return frame;
}

/** Cuts a stream into frames. One that lies within a chunk is not copied; any other, once. */
export class FrameReader {
  private readonly chunks: Buffer[] = [];
  private offset = 0;
  private prefixRead = 0;
  private length = 0;
  private partial: Buffer | undefined;
  private filled = 0;

  /** Asked before room is set aside for a frame. If it says no, the input stays as it is. */
  mayKeep: ((bytes: number) => boolean) | undefined;

  constructor(public frameBytesMax: number) {}

  /** Some of what was pushed has not been looked at. */
  get hasInput(): boolean {
    return this.chunks.length > 0;
  }

  push(chunk: Buffer): void {
    this.chunks.push(chunk);
  }

  /** The next whole frame, or undefined until more is pushed. */
  next(): Buffer | LinkError | undefined {
    for (let chunk = this.chunks[0]; chunk; chunk = this.chunks[0]) {
      while (this.prefixRead < PREFIX_BYTES && this.offset < chunk.length) {
        this.length = this.length * 256 + chunk.readUInt8(this.offset++);
        this.prefixRead++;
      }
      let frame: Buffer | undefined;
      if (this.prefixRead === PREFIX_BYTES) {
        if (this.length > this.frameBytesMax) {
          const detail = `a frame of ${this.length} bytes exceeds the limit of ${this.frameBytesMax}`;
          return new LinkError("oversized", detail);
        }
        const spans = !this.partial && this.offset + this.length > chunk.length;
        if (spans && this.mayKeep?.(this.length) === false) return undefined;
        frame = this.takeBody(chunk);
      }
      if (this.offset === chunk.length) {
        this.chunks.shift();
        this.offset = 0;
      }
      if (frame) return frame;
    }
    return undefined;
  }

  /** Lets go of all input. */
  clear(): void {
    this.chunks.length = this.offset = this.prefixRead = this.length = this.filled = 0;
    this.partial = undefined;
  }

  private takeBody(chunk: Buffer): Buffer | undefined {
    const start = this.offset;
    this.offset = Math.min(chunk.length, start + this.length - this.filled);
    let frame: Buffer;
    if (!this.partial && this.offset - start === this.length) {
      frame = chunk.subarray(start, this.offset);
    } else {
      frame = this.partial ??= Buffer.allocUnsafe(this.length);
      this.filled += chunk.copy(frame, this.filled, start, this.offset);
      if (this.filled < this.length) return undefined;
    }
    this.partial = undefined;
    this.prefixRead = this.length = this.filled = 0;
    return frame;
  }
}
