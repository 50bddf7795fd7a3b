/** A replica that the client would rather be at. It goes there once that says that it coordinates. */

// These are guesses: quick enough that a restart is noticed, slow enough to be quiet.
const CHECK_MS = 1000;
const DISTRUST_MS_MAX = 60_000;

export class Invitation {
  /** It was asked, and has said that it coordinates. */
  stands = false;
  /** When the question that is still open was first asked. */
  askedAtMs: number | undefined;
  private checkAtMs = 0;
  private distrustMs = CHECK_MS;
  private followedAtMs = -Infinity;

  constructor(public replica: number) {}

  /** Distrust carries over, or liars could take turns at inviting the client. */
  turnTo(replica: number): void {
    this.replica = replica;
    this.forget();
  }

  isDue(nowMs: number): boolean {
    return nowMs >= this.checkAtMs;
  }

  onAsked(nowMs: number): void {
    this.checkAtMs = nowMs + CHECK_MS;
    this.askedAtMs ??= nowMs;
  }

  /** True if the report answers a question. */
  onReport(from: number, coordinating: boolean): boolean {
    if (from !== this.replica || this.askedAtMs === undefined) return false;
    this.stands = coordinating;
    this.askedAtMs = undefined;
    return true;
  }

  follow(nowMs: number): number {
    this.followedAtMs = nowMs;
    return this.replica;
  }

  /** A replica that invites the client and then fails it is believed less each time. */
  onLeft(left: number, nowMs: number): void {
    this.forget();
    if (left !== this.replica) return;
    const relapsed = nowMs - this.followedAtMs < DISTRUST_MS_MAX / 6;
    this.distrustMs = relapsed ? Math.min(4 * this.distrustMs, DISTRUST_MS_MAX) : CHECK_MS;
    this.followedAtMs = -Infinity;
    this.checkAtMs = nowMs + this.distrustMs;
  }

  forget(): void {
    this.stands = false;
    this.askedAtMs = undefined;
  }
}
