/**
 * An ordered stream of records from one thread to another. Records lie in a shared ring, so a reader
 * that is busy takes all that has gathered at once, and only an idle one has to be woken. What does
 * not suit the ring travels beside it as a parcel, and the record tells the reader to fetch that.
 */
import { MessageChannel, type MessagePort, receiveMessageOnPort } from "node:worker_threads";
import { defined } from "../../formats/assert.js";
import { KIB, MIB } from "../../formats/limits.js";
import { flushSoon } from "../../net/channel.js";

const RING_BYTES = MIB;
/** A longer body is a parcel: moved, where the ring would copy it three times. */
export const INLINE_BYTES_MAX = 16 * KIB;
/** Copies into and out of shared memory are slow unless they are aligned, so records gather first. */
const BATCH_BYTES = 64 * KIB;
const ALIGNMENT = 8;
const RETRY_MS = 1;

/** The shared words. Counts of bytes wrap around. */
const Cell = { written: 0, read: 1, parcelBytes: 2, awake: 3, ended: 4 };
const CELLS = 8;
/** A record is these words, then its body. */
const Word = { kind: 0, subject: 1, first: 2, second: 3, bodyBytes: 4, extraBytes: 5 };
const HEADER_BYTES = 24;
/** In place of a body's length. */
const MOVED = -1;
const NOTE = -1;

export interface PipeEnd {
  readonly cells: Int32Array;
  readonly ring: Uint8Array;
  readonly parcels: MessagePort;
}

/** Either end may go to another thread, with its port in the transfer list. */
export function createPipe(): [writing: PipeEnd, reading: PipeEnd] {
  const cells = new Int32Array(new SharedArrayBuffer(4 * CELLS));
  const ring = new Uint8Array(new SharedArrayBuffer(RING_BYTES));
  const { port1, port2 } = new MessageChannel();
  return [
    { cells, ring, parcels: port1 },
    { cells, ring, parcels: port2 },
  ];
}

/** A kind from 0 up, and three numbers of 32 bits that mean what the kind says. */
export interface Head {
  kind: number;
  subject: number;
  first: number;
  second: number;
}

function aligned(bytes: number): number {
  return (bytes + ALIGNMENT - 1) & -ALIGNMENT;
}

/** What is written leaves with the turn's other writes, at `flushChannels`. */
export class PipeWriter<Note> {
  private readonly batch = new Uint8Array(BATCH_BYTES);
  private readonly words = new Int32Array(this.batch.buffer);
  private used = 0;
  /** Batches that found the ring full. The writer's owner bounds them. */
  private readonly backlog: Uint8Array[] = [];
  private backlogBytes = 0;
  private retry: NodeJS.Timeout | undefined;
  private ended = false;

  /** `ring` must lead to a call of the reader's `wake`. */
  constructor(
    private readonly end: PipeEnd,
    private readonly ring: () => void,
  ) {}

  /** What waits for the reader outside the ring. */
  get overflowBytes(): number {
    return this.backlogBytes + Atomics.load(this.end.cells, Cell.parcelBytes);
  }

  /** A long body that has its memory to itself is taken from the caller. `extra` is short. */
  write(head: Readonly<Head>, body?: Uint8Array, extra?: Uint8Array): void {
    if (this.ended) return;
    const moved = body !== undefined && body.length > INLINE_BYTES_MAX;
    const bodyBytes = moved ? 0 : (body?.length ?? 0);
    const extraBytes = extra?.length ?? 0;
    const size = HEADER_BYTES + aligned(bodyBytes + extraBytes);
    if (this.used + size > BATCH_BYTES) this.flush();
    if (moved) this.move(body);
    const { batch, words, used } = this;
    const at = used / 4;
    words[at + Word.kind] = head.kind;
    words[at + Word.subject] = head.subject;
    words[at + Word.first] = head.first;
    words[at + Word.second] = head.second;
    words[at + Word.bodyBytes] = moved ? MOVED : bodyBytes;
    words[at + Word.extraBytes] = extraBytes;
    if (body && !moved) batch.set(body, used + HEADER_BYTES);
    if (extra) batch.set(extra, used + HEADER_BYTES + bodyBytes);
    this.used += size;
    if (used === 0) flushSoon(this);
  }

  /** For what is seldom said: anything that can be cloned, in order with the records. */
  note(note: Note): void {
    if (this.ended) return;
    this.end.parcels.postMessage(note);
    this.write({ kind: NOTE, subject: 0, first: 0, second: 0 });
  }

  flush(): void {
    if (this.ended) return;
    const { backlog } = this;
    for (let first; (first = backlog[0]) && this.publish(first); backlog.shift()) {
      this.backlogBytes -= first.length;
    }
    const batch = this.batch.subarray(0, this.used);
    this.used = 0;
    if (batch.length > 0 && (backlog.length > 0 || !this.publish(batch))) {
      backlog.push(batch.slice());
      this.backlogBytes += batch.length;
    }
    if (backlog.length === 0) return;
    this.retry ??= setTimeout(() => {
      this.retry = undefined;
      this.flush();
    }, RETRY_MS);
  }

  /** Blocks this thread until the reader has taken something, or for a moment. */
  awaitReader(): void {
    const { cells } = this.end;
    this.flush();
    Atomics.wait(cells, Cell.read, Atomics.load(cells, Cell.read), RETRY_MS);
  }

  /** The reader gets what has been flushed to the ring, and no more. */
  close(): void {
    this.ended = true;
    clearTimeout(this.retry);
    Atomics.store(this.end.cells, Cell.ended, 1);
    this.ring();
  }

  private move(body: Uint8Array): void {
    const { buffer } = body.buffer.byteLength === body.length ? body : new Uint8Array(body);
    Atomics.add(this.end.cells, Cell.parcelBytes, body.length);
    this.end.parcels.postMessage(buffer, [buffer as ArrayBuffer]);
  }

  private publish(batch: Uint8Array): boolean {
    const { cells, ring } = this.end;
    const written = Atomics.load(cells, Cell.written);
    const unread = (written - Atomics.load(cells, Cell.read)) | 0;
    if (unread + batch.length > RING_BYTES) return false;
    const at = written & (RING_BYTES - 1);
    const room = RING_BYTES - at;
    ring.set(batch.length > room ? batch.subarray(0, room) : batch, at);
    if (batch.length > room) ring.set(batch.subarray(room));
    Atomics.store(cells, Cell.written, written + batch.length);
    if (Atomics.exchange(cells, Cell.awake, 1) === 0) this.ring();
    return true;
  }
}

export interface PipeEvents<Note> {
  /** The head, and a body of up to INLINE_BYTES_MAX, are overwritten once this returns. */
  onRecord(head: Readonly<Head>, body: Buffer, extra: Uint8Array | undefined): void;
  onNote(note: Note): void;
  /** After the records of one turn. */
  onDrained?(): void;
  onEnd?(): void;
}

const NO_BODY = Buffer.alloc(0);

export class PipeReader<Note> {
  private readonly copy = Buffer.allocUnsafeSlow(RING_BYTES);
  private readonly words = new Int32Array(this.copy.buffer);
  private readonly head: Head = { kind: 0, subject: 0, first: 0, second: 0 };
  private again: NodeJS.Immediate | undefined;
  private closed = false;

  constructor(
    private readonly end: PipeEnd,
    private readonly events: PipeEvents<Note>,
  ) {}

  /** Reads once in each turn of the event loop, until a turn brings nothing. */
  wake(): void {
    if (!this.again) this.poll();
  }

  /** Blocks this thread until the writer has said something. */
  awaitWriter(pollMs: number): void {
    const { cells } = this.end;
    const read = Atomics.load(cells, Cell.read);
    while (!this.hasInput) Atomics.wait(cells, Cell.written, read, pollMs);
  }

  close(): void {
    this.closed = true;
    clearImmediate(this.again);
    this.end.parcels.close();
  }

  private get hasInput(): boolean {
    const { cells } = this.end;
    const ended = Atomics.load(cells, Cell.ended) === 1;
    return ended || Atomics.load(cells, Cell.written) !== Atomics.load(cells, Cell.read);
  }

  private readonly poll = (): void => {
    const { cells } = this.end;
    this.again = undefined;
    if (this.closed) return;
    if (!this.hasInput) {
      Atomics.store(cells, Cell.awake, 0);
      // What was written just before that rang no bell.
      if (!this.hasInput) return;
      Atomics.store(cells, Cell.awake, 1);
    }
    const ended = Atomics.load(cells, Cell.ended) === 1;
    this.deliver(this.take());
    this.events.onDrained?.();
    if (ended) this.events.onEnd?.();
    else this.again = setImmediate(this.poll);
  };

  private take(): number {
    const { cells, ring } = this.end;
    const read = Atomics.load(cells, Cell.read);
    const length = (Atomics.load(cells, Cell.written) - read) | 0;
    const at = read & (RING_BYTES - 1);
    const room = RING_BYTES - at;
    this.copy.set(ring.subarray(at, at + length));
    if (length > room) this.copy.set(ring.subarray(0, length - room), room);
    Atomics.store(cells, Cell.read, read + length);
    return length;
  }

  private deliver(length: number): void {
    const { copy, words, head, events } = this;
    for (let offset = 0; offset < length && !this.closed;) {
      const at = offset / 4;
      head.kind = words[at + Word.kind] as number;
      head.subject = words[at + Word.subject] as number;
      head.first = words[at + Word.first] as number;
      head.second = words[at + Word.second] as number;
      const bodyBytes = words[at + Word.bodyBytes] as number;
      const extraBytes = words[at + Word.extraBytes] as number;
      const start = offset + HEADER_BYTES;
      const end = start + Math.max(0, bodyBytes);
      offset = aligned(end + extraBytes);
      if (head.kind === NOTE) {
        events.onNote(this.fetch() as Note);
        continue;
      }
      const extra = extraBytes > 0 ? new Uint8Array(extraBytes) : undefined;
      if (extra) for (let i = 0; i < extraBytes; i++) extra[i] = copy[end + i] as number;
      if (bodyBytes === MOVED) events.onRecord(head, this.fetchBody(), extra);
      else events.onRecord(head, bodyBytes > 0 ? copy.subarray(start, end) : NO_BODY, extra);
    }
  }

  private fetch(): unknown {
    return defined(receiveMessageOnPort(this.end.parcels), "a record's parcel").message;
  }

  private fetchBody(): Buffer {
    const body = Buffer.from(this.fetch() as ArrayBuffer);
    Atomics.sub(this.end.cells, Cell.parcelBytes, body.length);
    return body;
  }
}

/** A record's body, in memory that is not overwritten. */
export function kept(body: Buffer): Buffer {
  if (body.length > INLINE_BYTES_MAX) return body;
  const copy = Buffer.allocUnsafe(body.length);
  copy.set(body);
  return copy;
}
