import type { Env } from "../env.js";
import type { Yardstick } from "../timing/yardstick.js";
import { capped, lingerMs } from "./linger.js";

/** What a client may take to come back, beyond the round trips. A guess. */
const RETURN_MS = 3;
/** About what one more request costs its client and its coordinator. */
const REQUEST_MS = 0.25;
/** Callers that keep their own pace come back in time by chance, but not this often. */
const RETURNED_SHARE_MIN = 0.7;
const SAMPLES = 16;
/** Fewer requests than this load no replica, and gain nothing by waiting for each other. */
const REQUESTS_MIN = 3;
/** Where commands take more of the time than this, larger blocks save little and answer later. */
const EXECUTION_SHARE_MAX = 1 / 3;

/**
 * Callers that wait for each answer send their next request at once. A leader that waits for them
 * keeps them in one proposal, where they would otherwise drift apart into many. A party is a client's
 * connection for a coordinator, and a coordinator for the primary.
 *
 * Every wait goes by the yardstick and by the work just done, so nobody can stretch one by being
 * late. There is none while many parties fail to come back in time, or do not wait for their answers.
 */
export class Regulars {
  /** By when each party that was served should be back, in the order in which they were served. */
  private readonly absent = new Map<number, number>();
  private untilMs = 0;
  private requests = 0;
  private returnedShare = 0;

  constructor(
    private readonly env: Env<"clock">,
    private readonly yardstick: Yardstick,
    /** How many round trips lie between a block and a party's return. */
    private readonly trips: number,
    /** Whether a party has something here that has not run. */
    private readonly isBack: (party: number) => boolean,
  ) {}

  /** Until when a part-filled proposal should wait. `flightMs` is when one still in flight was made. */
  dueMs(flightMs: number | undefined): number {
    this.review();
    if (this.returnedShare <= RETURNED_SHARE_MIN || this.requests < REQUESTS_MIN) return -Infinity;
    if (this.env.delay.executionShare > EXECUTION_SHARE_MAX) return -Infinity;
    const returnMs = this.absent.size > 0 ? this.untilMs : -Infinity;
    if (flightMs === undefined) return returnMs;
    // Parties that have drifted apart meet again if the later ones wait for the earlier to run.
    const waitMs = 2 * lingerMs(this.env, this.yardstick) + REQUEST_MS * this.requests;
    return Math.max(returnMs, flightMs + capped(this.env, waitMs));
  }

  /** So many requests have run, and these parties will have their answers. */
  onServed(parties: Iterable<number>, requests: number): void {
    const { env } = this;
    this.review();
    this.requests = requests;
    const returnMs = Math.min(this.trips * this.yardstick.tripMs + RETURN_MS, env.tuning.lingerMs);
    const workMs = REQUEST_MS * requests + env.delay.queueingMs;
    const untilMs = env.clock.nowMs() + capped(env, returnMs + workMs);
    this.untilMs = Math.max(this.untilMs, untilMs);
    for (const party of parties) {
      if (this.isBack(party)) this.note(party, false);
      else this.absent.set(party, untilMs);
    }
  }

  onProposed(parties: Iterable<number>): void {
    if (this.absent.size === 0) return;
    const nowMs = this.env.clock.nowMs();
    for (const party of parties) {
      const untilMs = this.absent.get(party);
      if (untilMs !== undefined) this.note(party, nowMs < untilMs);
    }
  }

  /** Goes as far as the first party that is still awaited. */
  private review(): void {
    if (this.absent.size === 0) return;
    const nowMs = this.env.clock.nowMs();
    for (const [party, untilMs] of this.absent) {
      const back = this.isBack(party);
      if (!back && nowMs < untilMs) return;
      // One that came behind a latecomer is seen only once the wait for that one has ended.
      this.note(party, back && nowMs < untilMs + RETURN_MS);
    }
  }

  private note(party: number, returned: boolean): void {
    this.absent.delete(party);
    this.returnedShare += (Number(returned) - this.returnedShare) / SAMPLES;
  }
}
