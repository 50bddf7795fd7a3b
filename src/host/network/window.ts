/** The bound on one party's frames that are on their way to the main thread, or wait there. */
import { KIB, MIB } from "../../formats/limits.js";
import type { Channel } from "../../net/channel.js";
import { SMALL_BYTES_MAX } from "../../net/unfinished-frames.js";

/**
 * The main thread says what it has taken once that is more than `untold`. A full window holds more,
 * and so does a client's frame that has room among the unfinished ones, so nothing waits for ever.
 */
export interface WindowSize {
  readonly frames: number;
  readonly bytes: number;
  /** No frame counts for more than this. */
  readonly frameBytes: number;
  readonly untold: { readonly frames: number; readonly bytes: number };
}

/** About twice what the main thread takes from one party in its longest turn. A guess. */
export const PEER_WINDOW: WindowSize = {
  frames: 256,
  bytes: MIB,
  frameBytes: Infinity,
  untold: { frames: 64, bytes: 256 * KIB },
};

/** A longer frame also keeps its room among the unfinished ones, which is bounded over all keys. */
export const KEY_WINDOW: WindowSize = {
  frames: 256,
  bytes: 128 * KIB,
  frameBytes: SMALL_BYTES_MAX,
  untold: { frames: 64, bytes: SMALL_BYTES_MAX },
};

interface Passage {
  readonly bytes: number;
  done: (() => void) | undefined;
}

export class Window {
  private readonly passages: Passage[] = [];
  private bytes = 0;
  /** The longest unserved first. */
  private readonly waiting = new Set<Channel>();

  constructor(private readonly size: WindowSize) {}

  /** One frame of any size may enter while there is room at all. */
  hasRoomFor(channel: Channel): boolean {
    if (!this.full) return true;
    this.waiting.add(channel);
    return false;
  }

  enter(length: number): void {
    const bytes = Math.min(length, this.size.frameBytes);
    this.passages.push({ bytes, done: undefined });
    this.bytes += bytes;
  }

  afterLast(done: () => void): void {
    const last = this.passages.at(-1);
    if (last) last.done = done;
    else done();
  }

  /** The main thread has taken the oldest frames. */
  leave(count: number): void {
    for (const { bytes, done } of this.passages.splice(0, count)) {
      this.bytes -= bytes;
      done?.();
    }
    for (const channel of this.waiting) {
      if (this.full) return;
      this.waiting.delete(channel);
      channel.readOn();
    }
  }

  /** Lets go of the channels that have closed while they waited. */
  sweep(): void {
    for (const channel of this.waiting) if (channel.closed) this.waiting.delete(channel);
  }

  private get full(): boolean {
    return this.bytes >= this.size.bytes || this.passages.length >= this.size.frames;
  }
}
