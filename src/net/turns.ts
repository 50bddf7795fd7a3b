/**
 * Shares the event loop among the parties that send to this process, by deficit round robin on the
 * time that their frames take. A party is a peer or a client key, however many connections it has.
 * Nobody waits for the clock, so a party alone has every turn.
 */

/** A party that waits earns as much time as the rest of the last turn took, and at least this. */
const TURN_MS_MIN = 1;
/** The most that it can save up, and so spend at once. */
const CREDIT_MS_MAX = 4;
/** A turn this short shows that the process has nothing else to do. */
const IDLE_TURN_MS = 0.2;
/** Charged for each frame and each read on top of its time, for the work that it leaves for later. */
const FRAME_MS = 0.03;
/** A longer debt is more likely a pause of this process than the party's doing. */
const DEBT_MS_MAX = 64;
/** While work is piling up elsewhere, parties earn only this part, and a timer parts the turns. */
const CONGESTED_PART = 1 / 4;
const CONGESTED_PAUSE_MS = 1;

export class Turns {
  /** Set while frames leave more work behind than is being done. */
  congested = false;
  /** The share whose frame is being handled. */
  private current: Share | undefined;
  private readonly waiting = new Set<Share>();
  private scheduled = false;
  private scheduledAtMs = 0;

  /** Charges the party whose frame is being handled, if any, for work that it has put off. */
  charge(costMs: number): void {
    this.current?.charge(costMs);
  }

  /** Runs `work` at the expense of `share`. */
  run<T>(share: Share, work: () => T): T {
    const beganMs = performance.now();
    // Time off is saved up, so that a party that is seldom busy has its bursts read in one piece.
    if (!share.waited && !this.congested) share.earn(beganMs - share.ranAtMs);
    this.current = share;
    try {
      return work();
    } finally {
      this.current = undefined;
      share.ranAtMs = performance.now();
      share.waited = false;
      share.charge(FRAME_MS + share.ranAtMs - beganMs);
    }
  }

  enlist(share: Share): void {
    share.waited = true;
    this.waiting.add(share);
    this.schedule();
  }

  private schedule(): void {
    if (this.scheduled || this.waiting.size === 0) return;
    this.scheduled = true;
    this.scheduledAtMs = performance.now();
    if (this.congested) setTimeout(() => this.turn(), CONGESTED_PAUSE_MS);
    else setImmediate(() => this.turn());
  }

  private turn(): void {
    const shares = [...this.waiting];
    const turnMs = this.turnMs(shares);
    try {
      for (const share of shares) {
        this.waiting.delete(share);
        share.serve(turnMs);
      }
    } finally {
      this.scheduled = false;
      this.schedule();
    }
  }

  private turnMs(shares: readonly Share[]): number {
    const restMs = performance.now() - this.scheduledAtMs;
    const earnedMs = Math.max(restMs, TURN_MS_MIN);
    if (this.congested) return CONGESTED_PART * earnedMs;
    if (restMs > IDLE_TURN_MS) return earnedMs;
    // The turns in which all would only pay off debt are taken at once.
    return TURN_MS_MIN + shares.reduce((least, { debtMs }) => Math.min(least, debtMs), DEBT_MS_MAX);
  }
}

/** One party's claim on the event loop. Its connections take turns within it. */
export class Share {
  ranAtMs = performance.now();
  /** The time since it last ran was spent waiting for a turn. */
  waited = false;
  private creditMs = TURN_MS_MIN;
  private readonly readers = new Set<() => void>();

  constructor(readonly turns: Turns) {}

  get spent(): boolean {
    return this.creditMs <= 0;
  }

  get debtMs(): number {
    return Math.max(0, -this.creditMs);
  }

  earn(timeMs: number): void {
    this.creditMs = Math.min(this.creditMs + timeMs, CREDIT_MS_MAX);
  }

  charge(costMs: number): void {
    this.creditMs = Math.max(this.creditMs - costMs, -DEBT_MS_MAX);
  }

  /** Calls `read` in a later turn, once there is credit. */
  wait(read: () => void): void {
    this.readers.add(read);
    this.turns.enlist(this);
  }

  forget(read: () => void): void {
    this.readers.delete(read);
  }

  serve(turnMs: number): void {
    this.earn(turnMs);
    // A reader that runs out of credit waits again, and so goes to the back.
    for (const read of this.readers) {
      if (this.spent) return this.turns.enlist(this);
      this.readers.delete(read);
      read();
    }
  }
}
