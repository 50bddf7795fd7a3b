/** Which replica a client talks to. Nothing here is proved, so all of it only steers. */
import type { ErrorCode } from "./errors.js";

/** A replica's word that it will never serve this client. */
export interface Refusal {
  readonly code: Extract<ErrorCode, "unauthorized" | "mismatch" | "invalid">;
  readonly message: string;
}

interface Trouble {
  /** In a row. */
  failures: number;
  avoidUntilMs: number;
  /** The first and the last of its recent refusals. */
  refusedSinceMs: number;
  refusedAtMs: number;
}

// These are guesses: quick enough that a restart is noticed, slow enough to be quiet.
const AVOID_MS = 100;
const AVOID_MS_MAX = 1500;
/** A replica that refuses for this long is not merely behind the grant of a new key. */
const INSIST_MS = 1000;
const REFUSAL_STALE_MS = 10_000;
const HOME_CHECK_MS = 1000;
const HOME_DISTRUST_MS_MAX = 60_000;

export class Route {
  current: number;
  /** Home was asked, and has said that it coordinates again. */
  homeward = false;
  private askedHome = false;
  private readonly troubles = new Map<number, Trouble>();
  private homeCheckAtMs = 0;
  private homeDistrustMs = HOME_CHECK_MS;
  private cameHomeAtMs = -Infinity;

  constructor(
    private readonly replicas: number,
    private readonly faults: number,
    readonly home: number,
  ) {
    this.current = home;
  }

  avoidUntilMs(replica: number): number {
    return this.troubles.get(replica)?.avoidUntilMs ?? -Infinity;
  }

  usable(replica: number, nowMs: number): boolean {
    return replica >= 0 && replica < this.replicas && this.avoidUntilMs(replica) <= nowMs;
  }

  /** The replica gave a proved answer. */
  served(replica: number): void {
    this.troubles.delete(replica);
  }

  /** Avoids a replica for a time that grows with its failures, and is at least `leastMs`. */
  failed(replica: number, nowMs: number, leastMs = 0): Trouble {
    let trouble = this.troubles.get(replica);
    if (!trouble) {
      trouble = { failures: 0, avoidUntilMs: 0, refusedSinceMs: 0, refusedAtMs: -Infinity };
      this.troubles.set(replica, trouble);
    }
    const avoidMs = Math.min(AVOID_MS * 2 ** trouble.failures++, AVOID_MS_MAX);
    trouble.avoidUntilMs = Math.max(trouble.avoidUntilMs, nowMs + Math.max(avoidMs, leastMs));
    return trouble;
  }

  /** Notes a refusal, and tells whether so many agree that a correct, current replica is one. */
  refused(replica: number, nowMs: number): boolean {
    const trouble = this.failed(replica, nowMs);
    const recent = ({ refusedAtMs }: Trouble): boolean => nowMs - refusedAtMs < REFUSAL_STALE_MS;
    if (!recent(trouble)) trouble.refusedSinceMs = nowMs;
    trouble.refusedAtMs = nowMs;
    const refusers = [...this.troubles.values()].filter(recent);
    const insisting = refusers.filter((t) => t.refusedAtMs - t.refusedSinceMs >= INSIST_MS);
    const believed = refusers.length === this.replicas || insisting.length > this.faults;
    if (believed) this.troubles.clear();
    return believed;
  }

  /** Goes to `hint`, or else to the next usable replica, or else to the one usable soonest. */
  leave(nowMs: number, hint = -1): void {
    this.homeward = this.askedHome = false;
    if (this.current === this.home) {
      // A home that invites the client back and then fails it is believed less each time.
      const relapsed = nowMs - this.cameHomeAtMs < HOME_DISTRUST_MS_MAX / 6;
      this.homeDistrustMs = relapsed
        ? Math.min(4 * this.homeDistrustMs, HOME_DISTRUST_MS_MAX)
        : HOME_CHECK_MS;
      this.cameHomeAtMs = -Infinity;
      this.homeCheckAtMs = nowMs + this.homeDistrustMs;
    }
    if (hint !== this.current && this.usable(hint, nowMs)) {
      this.current = hint;
      return;
    }
    const readyAtMs = (replica: number): number => Math.max(this.avoidUntilMs(replica), nowMs);
    let best = (this.current + 1) % this.replicas;
    for (let step = 2; step <= this.replicas && readyAtMs(best) > nowMs; step++) {
      const replica = (this.current + step) % this.replicas;
      if (readyAtMs(replica) < readyAtMs(best)) best = replica;
    }
    this.current = best;
  }

  /** True, now and then, while the client is away from home. */
  shouldAskHome(nowMs: number): boolean {
    if (this.current === this.home || nowMs < this.homeCheckAtMs) return false;
    this.homeCheckAtMs = nowMs + HOME_CHECK_MS;
    return (this.askedHome = true);
  }

  homeReported(coordinating: boolean): void {
    if (this.askedHome) this.homeward = coordinating;
    this.askedHome = false;
  }

  goHome(nowMs: number): void {
    this.homeward = this.askedHome = false;
    this.current = this.home;
    this.cameHomeAtMs = nowMs;
  }
}
