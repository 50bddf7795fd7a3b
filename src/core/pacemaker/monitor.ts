import { PROTOCOLS } from "../../formats/protocols.js";
import type { InstanceHandle } from "../consensus/instance.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import type { Yardstick } from "../timing/yardstick.js";
import { Arrears, type Owed } from "./arrears.js";
import { Backoff } from "./backoff.js";
import type { Pacemaker } from "./pacemaker.js";
import type { Watch } from "./watch.js";

/** A leader whose link has closed gets this share of a timeout to come back. */
const LOST_LEADER_DIVISOR = 4;
/** A leader may take this many times what another would, and this much more. */
const TOLERANCE = 1.5;
const SLACK_MS = 5;
/** A dear command, or a large block, may keep a leader busy for this many times what it takes here. */
const WORK_TOLERANCE = 2;
/** A leader that carries every request, and whose link or processor is this full, cannot be quick. */
const SATURATION = 0.6;
/** A leader may be late for at most a fifth of its busy time. An owner, who only loses credit, for less. */
const PROMPT_RATES = { leader: 1 / 4, owner: 1 / 10 };
/** How long a view must stand before the timeout, or the tolerance of slowness, halves again. */
const CALM_TICKS = { silent: 4 * TICKS_PER_TIMEOUT, slow: 30 * TICKS_PER_TIMEOUT };
/** A wish counts for this many timeouts, unless it is repeated. */
const WISH_TIMEOUTS = 3;

type Failing = keyof typeof CALM_TICKS;

/** One thing that a leader must do within a timeout. */
export interface Deadline {
  /** Undefined when nothing is. */
  readonly awaited: unknown;
  /** A paused watch keeps what it has counted. */
  readonly paused: boolean;
  /**
   * How far the leader's log is known to leave the thing out. A leader can keep execution lagging on
   * purpose, so no pause excuses one that has added half a window since.
   */
  readonly searched?: number;
  /** What must first cross a link, behind the rest of the load. Undefined gives no time for either. */
  readonly bytes?: number | undefined;
}

/** The oldest of the things that a leader must do about as quickly as another would. */
export interface Duty {
  /** Undefined when nothing is owed. */
  readonly owed: Owed | undefined;
  /** What it takes a correct leader: round trips, a wait, and bytes to send. */
  readonly trips: number;
  readonly waitMs: number;
  readonly bytes?: number;
  /** The share of the lateness that is the leader's fault. By default, all. */
  readonly weight?: number;
}

/** How an instance's leaders have fared lately. */
interface History extends Record<Failing, Backoff> {
  /** The present leader, if this replica has given up on it. */
  suspect: { readonly view: number; readonly leader: number; readonly why: Failing } | undefined;
}

/**
 * R10 (Timers) and R11 (Rates): the one judge of leaders. A leader is replaced if it lets one thing
 * wait for a timeout, or if it keeps taking much longer than another would. Both are measured by the
 * yardstick, which no liar can stretch.
 */
export class LeaderMonitor {
  /** Only instances that have had trouble have an entry. */
  private readonly histories = new Map<InstanceHandle, History>();

  constructor(
    private readonly env: Env<"clock">,
    readonly yardstick: Yardstick,
    private readonly pacemaker: Pacemaker,
    /** Whether the link to a replica was up and has closed. */
    private readonly lost: (replica: number) => boolean,
  ) {}

  /** Call once per tick for each deadline. At expiry it wishes for another leader. */
  time(watch: Watch, handle: InstanceHandle, deadline: Deadline): "half" | "expired" | undefined {
    const { awaited, paused, searched = 0, bytes } = deadline;
    const { view, certified } = handle.instance;
    watch.enter(view);
    watch.observe(awaited, certified);
    const excused = paused && searched <= watch.position + this.env.rules.window / 2;
    if (awaited === undefined || excused) return undefined;
    const limit = this.timeoutTicks(handle);
    if (++watch.ticks >= TICKS_PER_TIMEOUT / 2) this.yardstick.doubt();
    if (2 * watch.ticks < limit) return undefined;
    const sending = bytes !== undefined && this.env.heard(handle.presentLeader);
    const sendMs = sending ? this.yardstick.queueMs(bytes) : 0;
    if (watch.ticks >= limit + this.ticksOf(2 * sendMs)) {
      watch.restart(certified);
      this.giveUp(handle, "silent");
      return "expired";
    }
    if (watch.warned) return undefined;
    watch.warned = true;
    watch.position = certified;
    return "half";
  }

  /**
   * Call at each tick, and whenever the duty changes. Gives the leader's debt in timeouts, and
   * wishes for another leader once that is a whole one.
   */
  rate(watch: Watch, handle: InstanceHandle, duty: Duty): number {
    const { env } = this;
    const factor = this.histories.get(handle)?.slow.factor ?? 1;
    const arrears = this.measure(watch, handle, duty, "leader", factor);
    if (arrears.debtMs === 0) return 0;
    // A large block on its way shows as load only once it has run.
    const loadMs = this.carriesAll ? this.yardstick.queueMs(0, handle.presentLeader) : 0;
    const limitMs = factor * this.timeoutMs(handle) + WORK_TOLERANCE * loadMs;
    arrears.pay(arrears.debtMs - 2 * limitMs);
    const debt = arrears.debtMs / limitMs;
    if (debt >= 1 && env.ticks - watch.wishedAtTick >= TICKS_PER_TIMEOUT) {
      watch.wishedAtTick = env.ticks;
      env.count("slowness-wish", handle.id);
      this.giveUp(handle, "slow");
    }
    return debt;
  }

  /** The same for an owner, who is not replaced for it. True each time that it has been too late. */
  isLate(watch: Watch, handle: InstanceHandle, duty: Duty): boolean {
    const arrears = this.measure(watch, handle, duty, "owner", 1);
    if (arrears.debtMs < this.env.tuning.timeoutMs / 8) return false;
    arrears.pay(Infinity);
    return true;
  }

  onView(handle: InstanceHandle): void {
    const history = this.histories.get(handle);
    if (!history?.suspect || history.suspect.view === handle.instance.view) return;
    history[history.suspect.why].onFailure(history.suspect.leader);
    history.suspect = undefined;
  }

  tick(): void {
    for (const [handle, history] of this.histories) {
      if (!handle.instance.settled) continue;
      history.silent.onCalm();
      history.slow.onCalm();
      if (!history.suspect && history.silent.idle && history.slow.idle)
        this.histories.delete(handle);
    }
    this.pacemaker.expire((handle) => WISH_TIMEOUTS * this.ticksOf(this.timeoutMs(handle)));
  }

  /** The configured timeout, and what the links and the load add to it. */
  timeoutMs(handle: InstanceHandle): number {
    const { yardstick } = this;
    const trips = 2 * yardstick.commitTrips + (handle.instance.settled ? 0 : 3);
    const baseMs =
      this.env.tuning.timeoutMs + trips * (yardstick.tripMs + this.env.delay.queueingMs);
    return baseMs * (this.histories.get(handle)?.silent.factor ?? 1);
  }

  /** Under DQBFT the primary carries only references, which queue behind nothing. */
  private get carriesAll(): boolean {
    return PROTOCOLS[this.env.protocol].ordering === "single-primary";
  }

  private timeoutTicks(handle: InstanceHandle): number {
    if (this.lost(handle.presentLeader)) return TICKS_PER_TIMEOUT / LOST_LEADER_DIVISOR;
    return this.ticksOf(this.timeoutMs(handle));
  }

  private ticksOf(durationMs: number): number {
    return Math.round((durationMs * TICKS_PER_TIMEOUT) / this.env.tuning.timeoutMs);
  }

  private measure(
    watch: Watch,
    { instance, presentLeader }: InstanceHandle,
    { owed, trips, waitMs, bytes, weight }: Duty,
    role: keyof typeof PROMPT_RATES,
    factor: number,
  ): Arrears {
    const { env, yardstick } = this;
    const nowMs = env.clock.nowMs();
    watch.enter(instance.view);
    if (!watch.arrears) {
      watch.arrears = new Arrears(
        () => this.promptRate(role),
        (2 * env.tuning.timeoutMs) / TICKS_PER_TIMEOUT,
      );
      if (instance.view > 0) watch.arrears.excuse(nowMs);
    }
    const { arrears } = watch;
    // Without a quorum of others, no other leader would do better.
    const own = presentLeader === env.id && role === "leader";
    const tripMs = own ? undefined : yardstick.tripMsWithout(presentLeader);
    if (!instance.settled || tripMs === undefined || env.timeoutsOnly) {
      arrears.excuse(nowMs);
      return arrears;
    }
    let allowedMs = factor * (SLACK_MS + waitMs + TOLERANCE * trips * tripMs);
    // While this replica is short of time, or of room on its link, so may a correct leader be.
    let busy = env.delay.backlogged || env.delay.overloaded || yardstick.isLinkFull(presentLeader);
    if (arrears.ageMs(nowMs) > allowedMs) {
      yardstick.doubt();
      allowedMs += factor * TOLERANCE * yardstick.sendMs(bytes ?? 0, presentLeader);
      busy ||= this.carriesAll && yardstick.useWithout(presentLeader) > SATURATION;
    }
    this.setOffOverrun(arrears);
    arrears.update(nowMs, owed, allowedMs, busy ? 0 : weight);
    return arrears;
  }

  /**
   * What piles up while a leader is late runs only in spare time. So on busy processors it holds up
   * more calls, and each of them for longer: both grow with the inverse of the spare share.
   */
  private promptRate(role: keyof typeof PROMPT_RATES): number {
    const used = role === "leader" ? Math.min(this.env.delay.executionShare, SATURATION) : 0;
    return PROMPT_RATES[role] * (1 - used) ** 2;
  }

  /** A dear command holds up every replica, though not at the same moment. */
  private setOffOverrun(arrears: Arrears): void {
    const { clock, delay } = this.env;
    const overrunMs = delay.overrunMs - (arrears.overrunMs ?? delay.overrunMs);
    arrears.overrunMs = delay.overrunMs;
    if (overrunMs > 0) arrears.onWork(WORK_TOLERANCE * overrunMs, clock.nowMs());
  }

  private giveUp(handle: InstanceHandle, why: Failing): void {
    const { faults } = this.env;
    const history = this.histories.get(handle) ?? {
      silent: new Backoff(faults, CALM_TICKS.silent),
      slow: new Backoff(faults, CALM_TICKS.slow),
      suspect: undefined,
    };
    this.histories.set(handle, history);
    this.onView(handle);
    const leader = handle.presentLeader;
    // A leader that is away shows nothing about how long a correct one needs.
    if (this.env.heard(leader)) history.suspect = { view: handle.instance.view, leader, why };
    this.pacemaker.suspect(handle);
  }
}
