import type { Socket } from "node:net";
import { KIB } from "../formats/limits.js";
import { LinkError, socketFailure } from "./errors.js";
import { FrameReader, HEARTBEAT } from "./frames.js";
import { Share, Turns } from "./turns.js";

/** How often a channel's owner calls `beat`. */
export const BEAT_MS = 1000;
/** After this many with nothing, a connection may be dead, or the other end only overloaded. */
const QUIET_BEATS = 5;
/** Up to this, frames are joined, so that a stalled socket does not hold an object for each. */
const JOIN_BYTES_MAX = 16 * KIB;
/** How long a frame that nobody waits for may wait for another, to share its write. */
const UNHURRIED_MS = 30;
/** How long the last frame has to leave before the socket is destroyed. */
const PARTING_MS = 1000;

export interface Receiver {
  /** Who pays for the time that frames take. By default the channel is a party of its own. */
  readonly share?: Share;
  /** After a no from either of these, the owner calls `wake` when the answer may have changed. */
  mayRead?(): boolean;
  /** Asked before room is set aside for a frame that has not all arrived. */
  mayKeep?(bytes: number): boolean;
  /** The operating system has taken some of what was queued. */
  readonly onWritten?: () => void;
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

const ownTurns = new Turns();
const unflushed = new Set<{ flush(): void }>();
let flushScheduled = false;

/** Writes what this turn of the event loop has sent so far. Worth calling before slow work. */
export function flushChannels(): void {
  for (const writer of unflushed) {
    unflushed.delete(writer);
    writer.flush();
  }
}

/** Has a writer flushed with the channels, at the end of this turn at the latest. */
export function flushSoon(writer: { flush(): void }): void {
  unflushed.add(writer);
  if (flushScheduled) return;
  flushScheduled = true;
  setImmediate(flushTurn);
}

function flushTurn(): void {
  flushScheduled = false;
  flushChannels();
}

/** Frames over one socket, with one write per turn of the event loop and a fair share of reads. */
export class Channel {
  traffic: Traffic = { sentBytes: 0, receivedBytes: 0 };
  closed = false;
  private readonly reader: FrameReader;
  private outbox: Uint8Array[] = [];
  private outboxBytes = 0;
  private lateFlush: NodeJS.Timeout | undefined;
  private held = false;
  private share: Share;
  private awaitsTurn = false;
  /** The socket has closed, but what it brought is still to be delivered. */
  private ended = false;
  private arrivedBytesAtBeat = 0;
  private sentSinceBeat = false;
  private silentBeats = 0;

  /** `wire` is the TCP socket under a TLS one. */
  constructor(
    private readonly socket: Socket,
    frameBytesMax: number,
    private receiver: Receiver,
    private readonly wire: Socket = socket,
  ) {
    this.share = receiver.share ?? new Share(ownTurns);
    this.reader = new FrameReader(frameBytesMax);
    this.reader.mayKeep = (bytes) => this.receiver.mayKeep?.(bytes) ?? true;
    socket.setNoDelay(true);
    socket.on("error", (error) => this.close(socketFailure(error)));
    socket.on("close", () => {
      this.ended = true;
      this.readOn();
    });
    socket.on("data", (chunk: Buffer) => {
      if (this.closed) return;
      this.traffic.receivedBytes += chunk.length;
      const { behind } = this;
      this.reader.push(chunk);
      if (behind) socket.pause();
      else this.deliver();
    });
  }

  /** Hands the frames after the handshake to their reader. */
  attach(frameBytesMax: number, receiver: Receiver): void {
    this.reader.frameBytesMax = frameBytesMax;
    this.receiver = receiver;
    this.share = receiver.share ?? this.share;
  }

  /** Counted under TLS: on a thin link that many share, one record can take seconds to arrive. */
  get arrivedBytes(): number {
    return this.wire.bytesRead;
  }

  /** This end is not reading what has come, so it cannot tell whether more is coming. */
  get behind(): boolean {
    return this.held || this.reader.hasInput;
  }

  get quiet(): boolean {
    return this.silentBeats > QUIET_BEATS && this.arrivedBytes === this.arrivedBytesAtBeat;
  }

  /** Sent, but not yet taken by the operating system. */
  get queuedBytes(): number {
    return this.outboxBytes + this.socket.writableLength;
  }

  /** The socket holds more than it wants to. */
  get backedUp(): boolean {
    return this.socket.writableNeedDrain;
  }

  send(frame: Uint8Array, unhurried = false): void {
    if (this.closed) return;
    this.outbox.push(frame);
    this.outboxBytes += frame.length;
    this.sentSinceBeat = true;
    if (unhurried) this.lateFlush ??= setTimeout(() => this.flush(), UNHURRIED_MS).unref();
    else flushSoon(this);
  }

  flush(): void {
    const { outbox, outboxBytes, socket } = this;
    clearTimeout(this.lateFlush);
    this.lateFlush = undefined;
    this.outbox = [];
    this.outboxBytes = 0;
    if (!socket.writable || outboxBytes === 0) return;
    this.traffic.sentBytes += outboxBytes;
    const join = outbox.length > 1 && outboxBytes <= JOIN_BYTES_MAX;
    socket.cork();
    const parts = join ? [Buffer.concat(outbox, outboxBytes)] : outbox;
    for (const [i, part] of parts.entries()) {
      socket.write(part, i === parts.length - 1 ? this.receiver.onWritten : undefined);
    }
    socket.uncork();
  }

  /** Stops or resumes reading. TCP then slows the sender. */
  hold(held: boolean): void {
    if (this.held === held) return;
    this.held = held;
    if (!held) this.wake();
  }

  /** Goes on with input that had to wait. */
  wake(): void {
    if (this.closed || !this.reader.hasInput) return;
    this.awaitsTurn = true;
    this.share.wait(this.takeTurn);
  }

  /** The same at once, unless the channel waits for its turn. Not for use within a frame's handling. */
  readOn(): void {
    if (!this.awaitsTurn) this.deliver();
  }

  /** For a channel that has closed: its descriptor is free only when its socket has closed too. */
  whenFreed(done: () => void): void {
    if (this.ended) done();
    else this.socket.once("close", done);
  }

  /**
   * Sends a heartbeat if nothing else was sent, and closes a channel that has been silent. Beats are
   * counted, not time, so a process that was paused does not blame the other end.
   */
  beat(silentBeatsMax: number): void {
    const heard = this.behind || this.arrivedBytes !== this.arrivedBytesAtBeat;
    this.arrivedBytesAtBeat = this.arrivedBytes;
    this.silentBeats = heard ? 0 : this.silentBeats + 1;
    if (this.silentBeats > silentBeatsMax) {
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
    this.reader.clear();
    this.share.forget(this.takeTurn);
    process.nextTick(() => this.receiver.onClose(error));
  }

  private readonly takeTurn = (): void => {
    this.awaitsTurn = false;
    this.deliver();
  };

  private deliver(): void {
    while (this.reader.hasInput && !this.held && this.receiver.mayRead?.() !== false) {
      const { share } = this;
      if (share.spent) return this.wake();
      if (!share.turns.run(share, this.deliverFrame)) break;
    }
    if (this.closed) return;
    if (this.ended) this.close(new LinkError("closed", "the connection was closed"));
    else if (!this.reader.hasInput) this.socket.resume();
  }

  /** False if no whole frame could be had. */
  private readonly deliverFrame = (): boolean => {
    const frame = this.reader.next();
    if (frame instanceof LinkError) this.part(frame);
    else if (frame?.length) this.receiver.onFrame(frame);
    return frame !== undefined;
  };
}
