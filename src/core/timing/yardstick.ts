import { NO_BYTES } from "../../formats/bytes.js";
import { defined } from "../../formats/assert.js";
import type { Report } from "../../formats/generated/client.js";
import type { Status } from "../../formats/generated/peer.js";
import { KIB } from "../../formats/limits.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import { Echo } from "./echo.js";
import { Usual } from "./estimates.js";

/** It fits TCP's first window, and takes 130 ms at 0.5 Mbit/s. */
const PROBE = new Uint8Array(8 * KIB);
const PROBE_EVERY_TICKS = 4 * TICKS_PER_TIMEOUT;
/** The quickest of this many counts. A slower one has waited for something else. */
const PROBES_KEPT = 3;
/** 0.5 Mbit/s, the least that is provided for. */
const BYTES_PER_MS_MIN = 62.5;
/** About two seconds of them. */
const TRIP_SAMPLES = 8;
/** No measure counts for more, whatever peers and clocks say. */
const TRIP_TIMEOUTS_MAX = 8;
/** What a command costs a busy leader. Real processes spend about this on a put. */
const COMMAND_MS = 0.1;
/** About how many events of a leader a proposal takes. Each may wait for a dear command. */
const STEPS = 5;
/** Of each second. */
const FULL_LINK_MS = 500;
const QUEUE_SECONDS = 5;

type Timings = Pick<Status, "timing" | "probe" | "padding" | "stepUs">;

class Link {
  readonly echo = new Echo();
  readonly probe = new Echo();
  roundTrip: Usual | undefined;
  /** What the peer says that a vote takes it. */
  stepMs = 0;
  /** How much longer than a round trip the last probes took. */
  probesMs: number[] = [];
  probeDue = false;
}

interface Measured {
  readonly peer: number;
  readonly ms: number;
}

/** One figure of each peer, and the peers that make the quickest quorum with this replica. */
interface Ranking {
  readonly sorted: readonly number[];
  readonly quickest: ReadonlySet<number>;
}

function rank(measured: Measured[], quorum: number): Ranking {
  measured.sort((a, b) => (a.ms === b.ms ? 0 : a.ms - b.ms));
  const quickest = new Set(measured.slice(0, quorum - 1).map(({ peer }) => peer));
  return { sorted: measured.map(({ ms }) => ms), quickest };
}

/**
 * What work would take under a correct leader, by this replica's own links and delays.
 *
 * Each figure is that of the last peer in the quickest quorum. The correct replicas are a quorum,
 * so liars can lower a figure, but never raise it above what it would be without them.
 */
export class Yardstick {
  private readonly links: readonly Link[];
  private readonly startMs: number;
  private probedAtTick = -Infinity;
  private ranks = { atTick: -1, trips: rank([], 0), probes: rank([], 0) };

  constructor(
    private readonly env: Env<"clock">,
    /** How many round trips the protocol takes from a proposal to its commit. */
    readonly commitTrips: number,
  ) {
    this.links = Array.from({ length: env.replicas }, () => new Link());
    this.startMs = env.clock.nowMs();
  }

  /**
   * A round trip to a quorum with a vote at each end. A leader is judged `without` its own link,
   * which it controls. Undefined if too few peers are measured to make a quorum.
   */
  tripMs(without?: number): number | undefined {
    const ms = this.ofQuorum(this.ranked().trips, without);
    if (ms === undefined) return undefined;
    return Math.min(ms + this.env.delay.stepMs, TRIP_TIMEOUTS_MAX * this.env.tuning.timeoutMs);
  }

  /** The round trip to one peer and its vote, by its own account. Only what it is sent may depend on it. */
  delayMsOf(peer: number): number {
    const { roundTrip, stepMs } = defined(this.links[peer], "a link");
    return (roundTrip?.ms ?? 0) + stepMs + this.env.delay.queueingMs;
  }

  /** How long this many bytes take to reach a quorum. Asking has the links probed now and then. */
  sendMs(bytes: number, without?: number): number {
    if (bytes === 0) return 0;
    if (this.env.ticks - this.probedAtTick >= PROBE_EVERY_TICKS) {
      this.probedAtTick = this.env.ticks;
      for (const link of this.links) link.probeDue = link.echo.answers;
    }
    const slowestMs = (bytes * (this.env.replicas - 1)) / BYTES_PER_MS_MIN;
    const probeMs = this.ofQuorum(this.ranked().probes, without) ?? 0;
    return Math.min((bytes * probeMs) / PROBE.length, slowestMs);
  }

  /** The same for bytes that must queue behind what the cluster is carrying. */
  queueMs(bytes: number, without?: number): number {
    return this.sendMs(bytes + this.env.delay.load.bytes, without);
  }

  /** What the present load adds to a wait: execution here, and the leader's share of the work. */
  get loadMs(): number {
    const { executionMs, overrunMs, load } = this.env.delay;
    return executionMs + STEPS * overrunMs + load.commands * COMMAND_MS;
  }

  /** What a call should take here, from its request to its reply. 0 if that is unknown. */
  offer(): Pick<Report, "latencyUs" | "kibUs"> {
    const tripMs = this.tripMs();
    if (tripMs === undefined) return { latencyUs: 0, kibUs: 0 };
    // Links that are more than half full have a queue of some seconds in front of them.
    const carriedMs = this.queueMs(0);
    const queueMs = carriedMs * (carriedMs > FULL_LINK_MS ? QUEUE_SECONDS : 1);
    const { overloaded, queueingMs } = this.env.delay;
    const busyMs = queueingMs * (overloaded ? 2 * STEPS : 1);
    const latencyMs = (this.commitTrips + 2) * tripMs + this.loadMs + busyMs + queueMs;
    return { latencyUs: Math.ceil(1000 * latencyMs), kibUs: Math.ceil(1000 * this.sendMs(KIB)) };
  }

  /** The fields for a Status that leaves now. */
  stamp(to: number): Timings {
    const link = defined(this.links[to], "a link");
    const { echo, probe, probeDue } = link;
    const nowUs = this.nowUs();
    link.probeDue = false;
    return {
      timing: echo.stamp(nowUs),
      probe: probeDue || probe.answers ? probe.stamp(nowUs, probeDue ? nowUs : 0) : undefined,
      padding: probeDue ? PROBE : NO_BYTES,
      stepUs: Math.round(1000 * this.env.delay.stepMs),
    };
  }

  onStatus(from: number, { timing, probe, padding, stepUs }: Timings): void {
    const link = defined(this.links[from], "a link");
    const nowUs = this.nowUs();
    link.stepMs = stepUs / 1000;
    // A padded Status has queued with the payloads, and says nothing of the round trip.
    if (padding.length > 0)
      return void (probe && link.probe.receive({ ...probe, echoUs: 0 }, nowUs));
    const roundTripMs = timing && link.echo.receive(timing, nowUs);
    if (roundTripMs !== undefined) (link.roundTrip ??= new Usual(TRIP_SAMPLES)).add(roundTripMs);
    const probeMs = probe && link.probe.receive(probe, nowUs);
    if (probeMs === undefined) return;
    const extraMs = Math.max(0, probeMs - (link.roundTrip?.ms ?? 0));
    link.probesMs = [...link.probesMs.slice(1 - PROBES_KEPT), extraMs];
  }

  private nowUs(): number {
    return 1 + Math.floor(1000 * (this.env.clock.nowMs() - this.startMs));
  }

  private ofQuorum({ sorted, quickest }: Ranking, without = -1): number | undefined {
    const needed = this.env.quorum - 1;
    return sorted[quickest.has(without) ? needed : needed - 1];
  }

  private ranked(): Yardstick["ranks"] {
    const { env, links } = this;
    if (this.ranks.atTick === env.ticks) return this.ranks;
    const trips: Measured[] = [];
    const probes: Measured[] = [];
    for (const [peer, { roundTrip, stepMs, probesMs }] of links.entries()) {
      if (!roundTrip || !env.heard(peer)) continue;
      trips.push({ peer, ms: roundTrip.ms + stepMs });
      // A link counts as thin until its first probe has come back.
      probes.push({ peer, ms: Math.min(...probesMs) });
    }
    return (this.ranks = {
      atTick: env.ticks,
      trips: rank(trips, env.quorum),
      probes: rank(probes, env.quorum),
    });
  }
}
