/** A client's unanswered calls: their order, their total size and their deadlines. */
import { NO_BYTES } from "../formats/bytes.js";
import type { Target } from "../formats/generated/client.js";
import { REQUEST_COMMANDS_MAX } from "../formats/limits.js";
import type { ProvedReply } from "../formats/proved-reply.js";
import { type DestinyError, type ErrorCode, NotRunError, OutcomeUnknownError } from "./errors.js";

/** The proved result of one command. */
export interface Answer {
  /** If the command failed, UTF-8: a code, ": " and a message. */
  readonly result: Uint8Array;
  readonly failed: boolean;
  readonly reply: ProvedReply;
  /** The command's place in the reply. */
  readonly index: number;
}

export type Done = (ending: Answer | DestinyError) => void;

export interface Call {
  command: Uint8Array;
  readonly target: Target;
  readonly deadlineMs: number;
  /** Signed and sent, so it may run whatever happens here. */
  sent: boolean;
  /** Undefined once the call has ended. */
  done: Done | undefined;
}

/** A guess at the memory that a call holds besides its command, promises included. */
const CALL_OVERHEAD_BYTES = 512;
/** Deadlines are checked together, at most this often. */
const EXPIRY_STEP_MS = 20;

export class Calls {
  /** How many have not ended, sent or not. */
  count = 0;
  /** No call is due before this. */
  deadlineMs = Infinity;
  private bytes = 0;
  /** The calls that are not yet sent, from `head` on. Some may have ended. */
  private waiting: Call[] = [];
  private head = 0;
  private endedWaiting = 0;
  /** Whether no waiting call is due before an earlier one, as when all have one timeout. */
  private inOrder = true;

  constructor(private readonly bytesMax: number) {}

  /** False if there is no room. There is always room for one. */
  add(call: Call): boolean {
    const bytes = this.bytes + call.command.length + CALL_OVERHEAD_BYTES;
    if (bytes > this.bytesMax && this.count > 0) return false;
    this.bytes = bytes;
    this.count++;
    this.inOrder &&= call.deadlineMs >= (this.waiting.at(-1)?.deadlineMs ?? -Infinity);
    this.waiting.push(call);
    if (call.deadlineMs < this.deadlineMs) this.deadlineMs = call.deadlineMs;
    return true;
  }

  get hasWaiting(): boolean {
    return this.waiting.length - this.head > this.endedWaiting;
  }

  unsent(): Call[] {
    return this.waiting.slice(this.head).filter((call) => call.done);
  }

  /** Takes the oldest waiting calls that fit in one request, and marks them as sent. */
  take(bytesMax: number): Call[] {
    const taken: Call[] = [];
    let bytes = 0;
    for (; this.head < this.waiting.length; this.head++) {
      const call = this.waiting[this.head] as Call;
      if (!call.done) {
        this.endedWaiting--;
        continue;
      }
      bytes += call.command.length;
      const [first] = taken;
      const full = bytes > bytesMax || taken.length === REQUEST_COMMANDS_MAX;
      if (first && (full || call.target !== first.target)) break;
      call.sent = true;
      taken.push(call);
    }
    this.compact();
    return taken;
  }

  /** Without an `ending`, the caller is not told. */
  end(call: Call, ending?: Answer | DestinyError): void {
    const { done } = call;
    if (!done) return;
    call.done = undefined;
    this.bytes -= call.command.length + CALL_OVERHEAD_BYTES;
    if (--this.count === 0) this.deadlineMs = Infinity;
    if (!call.sent) {
      call.command = NO_BYTES;
      this.endedWaiting++;
      this.compact();
    }
    if (ending) done(ending);
  }

  /** Ends a call with the error that is true of it. */
  fail(call: Call, code: ErrorCode, reason: string, options?: { cause: unknown }): void {
    if (!call.done) return;
    const error = call.sent
      ? new OutcomeUnknownError(code, `${reason}. The command was sent and may have run`, options)
      : new NotRunError(code, `${reason}. The command did not run`, options);
    this.end(call, error);
  }

  /** Fails those whose time is up. `sent` are the calls that were sent and have not ended. */
  expire(sent: readonly Call[], nowMs: number, reason: string): void {
    const calls = sent.concat(this.soonest(nowMs));
    const nextMs = calls.reduce(
      (least, { deadlineMs }) => (deadlineMs > nowMs ? Math.min(least, deadlineMs) : least),
      Infinity,
    );
    this.deadlineMs = Math.max(nextMs, nowMs + EXPIRY_STEP_MS);
    for (const call of calls) {
      if (call.deadlineMs <= nowMs) this.fail(call, "timeout", reason);
    }
  }

  /** The waiting calls that are due and the next to be, without a walk through a long queue. */
  private soonest(nowMs: number): Call[] {
    if (!this.inOrder) return this.unsent();
    const calls: Call[] = [];
    for (let i = this.head; i < this.waiting.length; i++) {
      const call = this.waiting[i] as Call;
      if (call.done) {
        calls.push(call);
        if (call.deadlineMs > nowMs) break;
      } else if (i === this.head) {
        this.head++;
        this.endedWaiting--;
      }
    }
    return calls;
  }

  private compact(): void {
    if (2 * (this.head + this.endedWaiting) < this.waiting.length) return;
    const waiting = (this.waiting = this.unsent());
    this.inOrder = waiting.every(
      (call, i) => call.deadlineMs >= (waiting[i - 1] ?? call).deadlineMs,
    );
    this.head = 0;
    this.endedWaiting = 0;
  }
}
