/** Which replica a client talks to. Nothing here is proved, so all of it only steers. */
import type { ErrorCode } from "./errors.js";
import { Invitation } from "./invitation.js";

/** A replica's word that it will never serve this client. */
export interface Refusal {
  readonly code: Extract<ErrorCode, "unauthorized" | "mismatch" | "invalid">;
  readonly message: string;
}

interface Trouble {
  /** In a row. */
  failures: number;
  failedAtMs: number;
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
/** How long a failure outweighs nearness. It doubles with each in a row. */
const DISTRUST_MS = 2000;
const DISTRUST_MS_MAX = 60_000;

export class Route {
  current: number;
  readonly home: Invitation;
  /** A replica nearer than the present one, for while home cannot serve. */
  readonly refuge = new Invitation(-1);
  private readonly troubles = new Map<number, Trouble>();
  private servedAtMs = -Infinity;

  constructor(
    readonly replicas: number,
    private readonly faults: number,
    home: number,
  ) {
    this.current = home;
    this.home = new Invitation(home);
  }

  /** The client moves once nothing is in flight. */
  get invited(): boolean {
    return this.home.stands || this.refuge.stands;
  }

  avoidUntilMs(replica: number): number {
    return this.troubles.get(replica)?.avoidUntilMs ?? -Infinity;
  }

  usable(replica: number, nowMs: number): boolean {
    return replica >= 0 && replica < this.replicas && this.avoidUntilMs(replica) <= nowMs;
  }

  /** Whether it has not failed lately, nor since the client's last answer. */
  trusts(replica: number, nowMs: number): boolean {
    const trouble = this.troubles.get(replica);
    if (!trouble) return true;
    const { failures, failedAtMs } = trouble;
    const distrustMs = Math.min(DISTRUST_MS * 2 ** failures, DISTRUST_MS_MAX);
    const forgiven = failedAtMs < this.servedAtMs && nowMs >= failedAtMs + distrustMs;
    return forgiven && this.usable(replica, nowMs);
  }

  /** The replica gave a proved answer. */
  served(replica: number, nowMs: number): void {
    this.servedAtMs = nowMs;
    this.troubles.delete(replica);
  }

  /** Avoids a replica for a time that grows with its failures, and is at least `leastMs`. */
  failed(replica: number, nowMs: number, leastMs = 0): Trouble {
    let trouble = this.troubles.get(replica);
    if (!trouble) {
      trouble = {
        failures: 0,
        failedAtMs: 0,
        avoidUntilMs: 0,
        refusedSinceMs: 0,
        refusedAtMs: -Infinity,
      };
      this.troubles.set(replica, trouble);
    }
    trouble.failedAtMs = nowMs;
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
    this.home.onLeft(this.current, nowMs);
    this.refuge.onLeft(this.current, nowMs);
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

  onReport(from: number, coordinating: boolean, nowMs: number): void {
    this.home.onReport(from, coordinating);
    if (this.refuge.onReport(from, coordinating) && !coordinating) this.failed(from, nowMs);
  }

  follow(nowMs: number): void {
    const { home, refuge } = this;
    this.current = (home.stands ? home : refuge).follow(nowMs);
    home.forget();
    refuge.forget();
  }
}
