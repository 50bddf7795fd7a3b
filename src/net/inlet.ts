import type { Channel } from "./channel.js";

/** The SHA-256 of a range of a frame, worked out by this replica's network thread. */
export interface RangeDigest {
  readonly start: number;
  readonly length: number;
  readonly digest: Uint8Array;
}

/** Where the frames of one peer, or of one client connection, go. */
export interface Inlet {
  /** False if the frame is malformed. */
  take(frame: Buffer, known?: RangeDigest): boolean;
  /** For an inlet that queues frames. After a no, it has the channel read on once there is room. */
  hasRoomFor?(channel: Channel): boolean;
  /** For an inlet that queues frames: calls `done` once the last frame has left the queue. */
  afterLast?(done: () => void): void;
}

/** Asks the core which of some client keys it knows, and its height. It may answer at once. */
export type Inquire = (
  keys: readonly string[],
  done: (known: readonly boolean[], height: number) => void,
) => void;
