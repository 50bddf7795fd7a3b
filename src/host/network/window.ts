/** The bound on one party's frames that are on their way to the main thread, or wait there. */
import { KIB, MIB } from "../../formats/limits.js";
import type { Channel } from "../../net/channel.js";
import { SMALL_BYTES_MAX } from "../../net/unfinished-frames.js";

/** Each is a little more than the main thread takes from one party in its longest turn. */
const FRAMES_MAX = 256;
const PEER_BYTES_MAX = MIB;
const KEY_BYTES_MAX = 128 * KIB;

/**
 * The main thread says what it has taken once that is more than either of these. A full window holds
 * more, and so does one frame that has room among the unfinished ones, so nothing waits for ever.
 */
export const UNTOLD = { frames: FRAMES_MAX / 4, bytes: SMALL_BYTES_MAX };

interface Passage {
  readonly bytes: number;
  done: (() => void) | undefined;
}

export class Window {
  private readonly passages: Passage[] = [];
  private bytes = 0;
  /** The longest unserved first. */
  private readonly waiting = new Set<Channel>();

  constructor(private readonly party: "peer" | "key") {}

  /** One frame of any size may enter while there is room at all. */
  hasRoomFor(channel: Channel): boolean {
    if (!this.full) return true;
    this.waiting.add(channel);
    return false;
  }

  enter(length: number): void {
    // A client's longer frame keeps its room among the unfinished ones, which has its own bounds.
    const bytes = this.party === "key" ? Math.min(length, SMALL_BYTES_MAX) : length;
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
    const bytesMax = this.party === "key" ? KEY_BYTES_MAX : PEER_BYTES_MAX;
    return this.bytes >= bytesMax || this.passages.length >= FRAMES_MAX;
  }
}
