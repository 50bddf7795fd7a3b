import type { Socket } from "node:net";
import { KIB } from "../formats/limits.js";
import { LinkError, socketFailure } from "./errors.js";
import { FrameReader, HEARTBEAT, PREFIX_BYTES } from "./frames.js";

/** How often a channel's owner calls `beat`. */
export const BEAT_MS = 1000;
/** One connection's turn at the event loop, after which the others are served. A guess. */
const TURN_FRAMES_MAX = 64;
const TURN_BYTES_MAX = 1024 * KIB;
/** Up to this, frames are joined, so that a stalled socket does not hold an object for each. */
const JOIN_BYTES_MAX = 16 * KIB;
/** How long a frame that nobody waits for may wait for another, to share its write. */
const UNHURRIED_MS = 30;
/** How long the last frame has to leave before the socket is destroyed. */
const PARTING_MS = 1000;

export interface Receiver {
  onFrame(frame: Buffer): void;
  /** Called once, and never from within a call to the channel. */
  onClose(error: LinkError): void;
  /** A last frame that tells the other end why it is being parted from. */
  farewell?(error: LinkError): Uint8Array;
}

export interface Traffic {
  sentBytes: number;
  receivedBytes: number;
}

const unflushed = new Set<Channel>();
let flushScheduled = false;

/** Writes what this turn of the event loop has sent so far. Worth calling before slow work. */
export function flushChannels(): void {
  for (const channel of unflushed) channel.flush();
}

function flushTurn(): void {
  flushScheduled = false;
  flushChannels();
}

/** Frames over one socket, with one write per turn of the event loop and a fair share of reads. */
export class Channel {
  traffic: Traffic = { sentBytes: 0, receivedBytes: 0 };
  private readonly reader: FrameReader;
  private outbox: Uint8Array[] = [];
  private outboxBytes = 0;
  private lateFlush: NodeJS.Timeout | undefined;
  private closed = false;
  private held = false;
  private resting = false;
  private turnFrames = 0;
  private turnBytes = 0;
  private sentSinceBeat = false;
  private silentBeats = 0;

  constructor(
    private readonly socket: Socket,
    frameBytesMax: number,
    private receiver: Receiver,
  ) {
    this.reader = new FrameReader(frameBytesMax);
    socket.setNoDelay(true);
    socket.on("error", (error) => this.close(socketFailure(error)));
    socket.on("close", () => this.close(new LinkError("closed", "the connection was closed")));
    socket.on("data", (chunk: Buffer) => {
      if (this.closed) return;
      this.silentBeats = 0;
      this.traffic.receivedBytes += chunk.length;
      this.reader.push(chunk);
      if (this.held || this.resting) socket.pause();
      else this.deliver();
    });
  }

  /** Hands the frames after the handshake to their reader. */
  attach(frameBytesMax: number, receiver: Receiver): void {
    this.reader.frameBytesMax = frameBytesMax;
    this.receiver = receiver;
  }

  /** Sent, but not yet taken by the operating system. */
  get queuedBytes(): number {
    return this.outboxBytes + this.socket.writableLength;
  }

  send(frame: Uint8Array, unhurried = false): void {
    if (this.closed) return;
    this.outbox.push(frame);
    this.outboxBytes += frame.length;
    this.sentSinceBeat = true;
    if (unhurried) {
      this.lateFlush ??= setTimeout(() => this.flush(), UNHURRIED_MS).unref();
      return;
    }
    unflushed.add(this);
    if (flushScheduled) return;
    flushScheduled = true;
    setImmediate(flushTurn);
  }

  flush(): void {
    const { outbox, outboxBytes, socket } = this;
    unflushed.delete(this);
    clearTimeout(this.lateFlush);
    this.lateFlush = undefined;
    this.outbox = [];
    this.outboxBytes = 0;
    if (!socket.writable || outboxBytes === 0) return;
    this.traffic.sentBytes += outboxBytes;
    const join = outbox.length > 1 && outboxBytes <= JOIN_BYTES_MAX;
    socket.cork();
    for (const part of join ? [Buffer.concat(outbox, outboxBytes)] : outbox) socket.write(part);
    socket.uncork();
  }

  /** Stops or resumes reading. TCP then slows the sender. */
  hold(held: boolean): void {
    if (this.held === held) return;
    this.held = held;
    if (!held) this.rest();
  }

  /**
   * Sends a heartbeat if nothing else was sent, and closes a channel that has been silent. Beats are
   * counted, not time, so a process that was paused does not blame the other end.
   */
  beat(silentBeatsMax: number): void {
    if (!this.held && ++this.silentBeats > silentBeatsMax) {
      const seconds = (silentBeatsMax * BEAT_MS) / 1000;
      return this.close(new LinkError("silent", `nothing arrived for ${seconds} s`));
    }
    if (!this.sentSinceBeat) this.send(HEARTBEAT);
    this.sentSinceBeat = false;
  }

  /** Drops whatever is queued. */
  close(error: LinkError): void {
    this.finish(error);
    this.socket.destroy();
  }

  /** Closes once what is queued has left, or soon in any case. */
  part(error: LinkError): void {
    if (this.closed) return;
    if (this.receiver.farewell) this.send(this.receiver.farewell(error));
    this.flush();
    this.finish(error);
    const { socket } = this;
    const timer = setTimeout(() => socket.destroy(), PARTING_MS).unref();
    socket.once("close", () => clearTimeout(timer));
    // Unread input would turn the close into a reset, which can overtake the last frame.
    socket.resume().end();
  }

  private finish(error: LinkError): void {
    if (this.closed) return;
    this.closed = true;
    process.nextTick(() => this.receiver.onClose(error));
  }

  private deliver(): void {
    while (!this.closed && !this.held) {
      if (this.turnFrames >= TURN_FRAMES_MAX || this.turnBytes >= TURN_BYTES_MAX) {
        return this.rest();
      }
      const frame = this.reader.next();
      if (frame === undefined) return void this.socket.resume();
      if (frame instanceof LinkError) return this.part(frame);
      this.turnFrames++;
      this.turnBytes += PREFIX_BYTES + frame.length;
      if (frame.length > 0) this.receiver.onFrame(frame);
    }
  }

  private rest(): void {
    if (this.resting) return;
    this.resting = true;
    setImmediate(() => {
      this.resting = false;
      this.turnFrames = this.turnBytes = 0;
      this.deliver();
    });
  }
}
