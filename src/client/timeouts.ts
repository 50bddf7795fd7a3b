/** How long a client waits for its oldest request before it takes the wait for a fault. */

/** Above a replica's default timeout and a view change, so that those come first. */
const SILENCE_MS = 1500;
/** Neither a slow cluster nor repeated stalls stretch the wait beyond this. */
const SILENCE_MS_MAX = 8000;
/** Nor does any replica's word stretch it beyond what the largest request takes on the thinnest link. */
const OFFERED_MS_MAX = 70_000;
/** A lying coordinator can say "busy" for ever, so the word buys only this much. */
const BUSY_CREDIT_MS = 4000;
/** A large request is given the time that it takes at 8 Mbit/s. */
const BYTES_PER_MS = 1000;

export function sendMs(bytes: number): number {
  return bytes / BYTES_PER_MS;
}

export class Timeouts {
  /** How often the present wait has been taken for a fault. */
  stalls = 0;
  /** When the oldest request became the oldest, or undefined while nothing is awaited. */
  private sinceMs: number | undefined;
  private attemptAtMs = 0;
  private creditMs = 0;
  private typicalWaitMs = 0;

  /**
   * `offerMs` is what other replicas say that a call takes, if they have been asked. A liar can make
   * the typical wait long, but not that.
   */
  silenceMs(offerMs?: number): number {
    const typicalMs = Math.min(this.typicalWaitMs, 3 * (offerMs ?? Infinity));
    const baseMs = Math.max(SILENCE_MS, 2 * typicalMs);
    return Math.max(
      Math.min(baseMs * 1.5 ** this.stalls, SILENCE_MS_MAX),
      Math.min(2 * (offerMs ?? 0), OFFERED_MS_MAX),
    );
  }

  /** Starts the wait, unless it has started. */
  wait(nowMs: number): void {
    if (this.sinceMs !== undefined) return;
    this.sinceMs = this.attemptAtMs = nowMs;
    this.creditMs = 0;
  }

  /** Whether the other replicas have been told of the present wait. */
  get alerted(): boolean {
    return this.stalls > 0;
  }

  stallAtMs(requestBytes: number, offerMs?: number): number {
    return this.attemptAtMs + this.silenceMs(offerMs) + this.creditMs + sendMs(requestBytes);
  }

  /** The oldest request was answered. Answers to later ones do not count: a liar can pick. */
  progressed(nowMs: number): void {
    const waitMs = Math.min(nowMs - (this.sinceMs ?? nowMs), SILENCE_MS_MAX);
    this.typicalWaitMs += (waitMs - this.typicalWaitMs) / 4;
    this.rest();
  }

  toldBusy(nowMs: number): void {
    this.toldToExpect(nowMs - this.attemptAtMs);
  }

  /** The coordinator's own word that it needs this long. */
  toldToExpect(waitMs: number): void {
    this.creditMs = Math.max(this.creditMs, Math.min(waitMs, BUSY_CREDIT_MS));
  }

  stalled(nowMs: number): void {
    this.stalls++;
    this.attemptAtMs = nowMs;
    this.creditMs = 0;
  }

  rest(): void {
    this.sinceMs = undefined;
    this.stalls = 0;
  }
}
