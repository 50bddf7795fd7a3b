/**
 * Which replicas may pass on proofs that they have not checked. A bad one may be the fault of any
 * replica whose share is in it, so its sender is only asked to check from then on.
 */

/** For this long after a bad proof, its sender must check, and is pardoned no other. A guess. */
const DOUBT_MS = 60_000;

export class Doubts {
  private readonly untilMs = new Map<number, number>();

  takesUnchecked(replica: number, nowMs: number): boolean {
    return nowMs >= (this.untilMs.get(replica) ?? -Infinity);
  }

  /** Notes a bad unchecked proof. True if the time that it cost is not to count against its sender. */
  pardons(replica: number, nowMs: number): boolean {
    if (!this.takesUnchecked(replica, nowMs)) return false;
    this.untilMs.set(replica, nowMs + DOUBT_MS);
    return true;
  }
}
