import type { Env } from "../env.js";
import { TURN_MS } from "../timing/own-delay.js";
import type { Yardstick } from "../timing/yardstick.js";

/** The share of the queueing delay for which a leader with nothing in flight gathers more. */
const GATHER_SHARE = 1 / 8;
/** How many queueing delays apart a loaded leader's part-filled proposals are. */
const SPACING = 3;
/** Fewer proposals than this allows save little CPU, and leave it idle between large blocks. */
const WAIT_MS_MAX = 125;

/**
 * Every wait is well inside the time that peers give a leader. That grows on hosts so overloaded that
 * each vote takes longer than the usual wait.
 */
export function capped({ tuning, delay }: Env, waitMs: number): number {
  const usualMs = Math.min(WAIT_MS_MAX, tuning.timeoutMs / 8);
  return Math.min(
    waitMs,
    Math.max(usualMs, Math.min(2 * delay.stepMs, delay.queueingMs, tuning.timeoutMs)),
  );
}

/**
 * The longest that a leader as busy as this replica lets a part-filled proposal wait. It waits behind
 * one in flight only for as long as correct peers would keep that from running.
 */
export function lingerMs(env: Env, { commitTrips, tripMs }: Yardstick): number {
  const { tuning, delay } = env;
  const flightMs = (commitTrips + 1) * (tripMs || Infinity) + delay.executionMs;
  return Math.max(Math.min(tuning.lingerMs, flightMs), capped(env, SPACING * delay.queueingMs));
}

/**
 * Lets proposals grow with load. Each costs signatures and syncs on every replica, whatever it
 * holds.
 *
 * When work queues for this replica's disk or processor, more proposals would only lengthen the
 * queue. So a part-filled proposal waits in proportion to that delay. Without any, an idle leader
 * proposes at once, and a busy one every `lingerMs`. Time spent waiting for peers is left out: a liar
 * would have each of its delays multiplied.
 */
export class Linger {
  private lastMs = -Infinity;
  /** Whether the last proposal held more than one item. A lone client has nothing to wait for. */
  private loaded = false;
  /** Since when there has been something to propose, and nothing in flight. */
  private gatheringMs: number | undefined;
  private wakeAtMs = Infinity;

  constructor(
    private readonly env: Env<"clock">,
    private readonly yardstick: Yardstick,
    /** Until when the leader waits for its regulars. */
    private readonly regularsDueMs: (flightMs: number | undefined) => number,
  ) {}

  /**
   * False while a part-filled proposal should wait. The core is woken when the wait ends.
   *
   * No timer fires while a block runs. A wait that would end early in one that is `aboutToRun` ends
   * before it. Otherwise each proposal would wait for the block before it, which grows with that wait.
   */
  over(inFlight: boolean, aboutToRun = false): boolean {
    const { env } = this;
    const nowMs = env.clock.nowMs();
    const regularsMs = this.regularsDueMs(inFlight ? this.lastMs : undefined);
    const dueMs = Math.max(regularsMs, this.spacedMs(inFlight, nowMs));
    const earlyMs = aboutToRun ? Math.min(env.delay.executionMs, TURN_MS) / 2 : 0;
    if (nowMs + earlyMs >= dueMs) return true;
    if (dueMs < this.wakeAtMs) {
      this.wakeAtMs = dueMs;
      env.clock.after(Math.ceil(dueMs - nowMs), () => {
        if (this.wakeAtMs === dueMs) this.wakeAtMs = Infinity;
        env.wake();
      });
    }
    return false;
  }

  onProposed(items: number): void {
    this.lastMs = this.env.clock.nowMs();
    this.loaded = items > 1;
    this.gatheringMs = undefined;
  }

  /** The earliest time for the next part-filled proposal, by the load. */
  private spacedMs(inFlight: boolean, nowMs: number): number {
    const { env, yardstick } = this;
    if (inFlight) {
      // On long links, proposals that came in a burst would leave the pipeline full until it commits.
      const evenMs = (yardstick.commitTrips * yardstick.tripMs) / env.rules.pipelineDepth;
      return this.lastMs + Math.max(lingerMs(env, yardstick), capped(env, evenMs));
    }
    if (!this.loaded) return -Infinity;
    const queueingMs = capped(env, env.delay.queueingMs);
    return Math.max(
      this.lastMs + capped(env, SPACING * queueingMs),
      (this.gatheringMs ??= nowMs) + Math.floor(GATHER_SHARE * queueingMs),
    );
  }
}
