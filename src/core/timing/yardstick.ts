import { defined } from "../../formats/assert.js";
import type { Report } from "../../formats/generated/client.js";
import { KIB } from "../../formats/limits.js";
import { PROTOCOLS } from "../../formats/protocols.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import { Link, type Timings } from "./link.js";
import { RateProbes } from "./rate-probes.js";

/** 0.5 Mbit/s, the least that is provided for. */
const BYTES_PER_MS_MIN = 62.5;
/** No measure counts for more, whatever peers and clocks say. */
const TRIP_TIMEOUTS_MAX = 8;
/** A ping that took this much longer than heartbeats say is tried again. */
const PING_SLACK_MS = 2;
/** What a command costs a busy leader. Real processes spend about this on a put. */
const COMMAND_MS = 0.1;
/** The wait in front of a full link or processor. It falls with the square of their use. */
const FULL_QUEUE_TIMEOUTS = 5;
/** About how many times a call waits for an overloaded processor. */
const CALL_STEPS = 10;

/** Round trips that a peer can lengthen, but not shorten. */
export interface Pings {
  ping(peer: number): void;
  leastTripMs(peer: number): number | undefined;
}

interface Measured {
  readonly peer: number;
  readonly ms: number;
}

/** One figure of each peer, and the peers that make the quickest quorum with this replica. */
class Ranking {
  private readonly quickest: ReadonlySet<number>;

  constructor(
    private readonly measured: Measured[],
    private readonly needed: number,
  ) {
    measured.sort((a, b) => (a.ms === b.ms ? 0 : a.ms - b.ms));
    this.quickest = new Set(measured.slice(0, needed).map(({ peer }) => peer));
  }

  /** The figure of the last peer that a quorum needs. */
  ofQuorum(without = -1): number | undefined {
    return this.measured[this.quickest.has(without) ? this.needed : this.needed - 1]?.ms;
  }
}

/**
 * What work would take under a correct leader, by this replica's own links and delays.
 *
 * Each figure is that of the last peer in the quickest quorum. The correct replicas are a quorum, so
 * liars cannot raise it above what it would be without them. Nor can they claim to be nearer than
 * they are.
 */
export class Yardstick {
  readonly probes: RateProbes;
  private readonly links: readonly Link[];
  private readonly startMs: number;
  private doubtedAtTick = -Infinity;
  private queued = { commitMs: 0, atMs: -Infinity };
  private rankings: (Record<"all" | "checked" | "bytes", Ranking> & { atTick: number }) | undefined;

  constructor(
    private readonly env: Env<"clock">,
    private readonly pings: Pings,
    /** How many round trips the protocol takes from a proposal to its commit. */
    readonly commitTrips: number,
  ) {
    this.links = Array.from({ length: env.replicas }, () => new Link());
    this.probes = new RateProbes(env, this.links);
    this.startMs = env.clock.nowMs();
  }

  /** A round trip to a quorum, with a vote at each end. 0 while that is unknown. */
  get tripMs(): number {
    return this.withOwnStep(this.ranked().all.ofQuorum()) ?? 0;
  }

  /** The same without a leader's own link, which it controls. Undefined if the others are no quorum. */
  tripMsWithout(leader: number): number | undefined {
    return this.withOwnStep(this.ranked().checked.ofQuorum(leader));
  }

  /** The round trip to one peer and its vote, by its own word. Only what it is sent may go by this. */
  delayMsOf(peer: number): number {
    const { roundTripMs = 0, stepMs = 0 } = this.linkTo(peer);
    return roundTripMs + stepMs + this.env.delay.queueingMs;
  }

  /** A leader seems late, so the peers' word on their round trips is checked. */
  doubt(): void {
    const { env } = this;
    if (env.ticks - this.doubtedAtTick < TICKS_PER_TIMEOUT) return;
    this.doubtedAtTick = env.ticks;
    for (const peer of this.links.keys()) if (peer !== env.id && env.heard(peer)) this.check(peer);
  }

  /** How long this many bytes take to reach a quorum. Asking has the links' rates measured. */
  sendMs(bytes: number, without?: number): number {
    if (bytes === 0) return 0;
    const byteMs = this.ranked().bytes.ofQuorum(without) ?? 0;
    this.probes.ask(byteMs, this.tripMs);
    return bytes * Math.min(byteMs, (this.env.replicas - 1) / BYTES_PER_MS_MIN);
  }

  /** The same for bytes that may queue behind the largest load of late. */
  queueMs(bytes: number, without?: number): number {
    return this.sendMs(bytes + this.env.delay.peakBytes, without);
  }

  /** The share of the time for which the present load would keep a leader's link or processor busy. */
  useWithout(leader?: number): number {
    const { bytes, commands, overrunMs } = this.env.delay.perSecond;
    return Math.min(
      1,
      Math.max(this.sendMs(bytes, leader), commands * COMMAND_MS + overrunMs) / 1000,
    );
  }

  /** A batch of this replica's own has committed late, with more waiting. */
  onQueued(commitMs: number): void {
    this.queued = { commitMs, atMs: this.env.clock.nowMs() };
  }

  /**
   * Whether this replica's own batches queue for its link. A late commit shows that only for as long
   * again as it took, so a leader that stalls the load finds the links empty. Nor does it count if
   * it is what a quorum without the leader takes anyway.
   */
  isLinkFull(leader: number): boolean {
    const { clock, tuning } = this.env;
    const { commitMs, atMs } = this.queued;
    if (clock.nowMs() - atMs > commitMs) return false;
    const tripMs = this.tripMsWithout(leader) ?? this.tripMs;
    return commitMs - this.commitTrips * tripMs > tuning.timeoutMs / 10;
  }

  /** What a call should take here, from its request to its reply. 0 if that is unknown. */
  offer(): Pick<Report, "latencyUs" | "kibUs"> {
    const { protocol, tuning, delay } = this.env;
    if (this.tripMs === 0) return { latencyUs: 0, kibUs: 0 };
    const trips = this.commitTrips + (PROTOCOLS[protocol].ordering === "dqbft" ? 2 : 1);
    const queueMs = FULL_QUEUE_TIMEOUTS * tuning.timeoutMs * this.useWithout() ** 2;
    const busyMs = delay.executionMs + delay.queueingMs * (delay.overloaded ? CALL_STEPS : 1);
    const latencyMs = trips * this.tripMs + busyMs + queueMs;
    return { latencyUs: Math.ceil(1000 * latencyMs), kibUs: Math.ceil(1000 * this.sendMs(KIB)) };
  }

  /** The fields for a Status that leaves now. */
  stamp(to: number): Timings {
    return this.linkTo(to).stamp(this.nowUs(), this.env.delay.stepMs);
  }

  onStatus(from: number, timings: Timings): void {
    this.linkTo(from).receive(timings, this.nowUs());
    // An echo that waited behind a burst, which a liar can cause, must not stand for the link.
    if (timings.timing && this.pings.leastTripMs(from) !== undefined) this.check(from);
  }

  /** Pings a peer, unless an echo has confirmed what its heartbeats say. */
  private check(peer: number): void {
    const { env, pings } = this;
    const link = this.linkTo(peer);
    const confirmed =
      (pings.leastTripMs(peer) ?? Infinity) <= (link.roundTripMs ?? 0) + PING_SLACK_MS;
    if (confirmed || env.ticks - (link.pingedAtTick ?? -Infinity) < TICKS_PER_TIMEOUT) return;
    link.pingedAtTick = env.ticks;
    pings.ping(peer);
  }

  private linkTo(peer: number): Link {
    return defined(this.links[peer], "a link");
  }

  private nowUs(): number {
    return 1 + Math.floor(1000 * (this.env.clock.nowMs() - this.startMs));
  }

  private withOwnStep(ms: number | undefined): number | undefined {
    const { delay, tuning } = this.env;
    return ms === undefined
      ? undefined
      : Math.min(ms + delay.stepMs, TRIP_TIMEOUTS_MAX * tuning.timeoutMs);
  }

  private ranked(): NonNullable<Yardstick["rankings"]> {
    const { env, links, pings } = this;
    if (this.rankings?.atTick === env.ticks) return this.rankings;
    const [all, checked, bytes]: [Measured[], Measured[], Measured[]] = [[], [], []];
    for (const [
      peer,
      { roundTripMs, stepMs = env.delay.stepMs, pingedAtTick, byteMs },
    ] of links.entries()) {
      const leastMs = pings.leastTripMs(peer);
      const measured = (roundTripMs ?? leastMs) !== undefined;
      if (peer === env.id || !env.heard(peer)) continue;
      // A correct peer that is not measured yet must not leave its place in a quorum to a liar.
      const trip = { peer, ms: Math.max(roundTripMs ?? 0, leastMs ?? 0) + stepMs };
      all.push(trip);
      bytes.push({ peer, ms: roundTripMs === undefined ? 0 : byteMs });
      if (measured && (leastMs !== undefined || pingedAtTick === undefined)) checked.push(trip);
    }
    const rank = (measured: Measured[]): Ranking => new Ranking(measured, env.quorum - 1);
    return (this.rankings = {
      atTick: env.ticks,
      all: rank(all),
      checked: rank(checked),
      bytes: rank(bytes),
    });
  }
}
