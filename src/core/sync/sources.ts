import { defined } from "../../formats/assert.js";
import type { Env } from "../env.js";
import { Alarm } from "./alarm.js";
import { THIN_BYTES_PER_MS } from "./limits.js";
import { type Probe, type ProbeKind, ProbeSeal } from "./probes.js";
import { type Query, Source } from "./source.js";

// In timeouts.
const MEASURE_EVERY = 10;
const PROBE_GAP_MIN = 1 / 10;
/** The largest payload takes 35 on the thinnest link. */
const QUERY_LIFE = 60;

const PROBES_PER_TICK = 8;
/** More would share this replica's own link so thinly that all of them would seem late. */
const BUSY_SOURCES_MAX = 3;

export interface Waiter {
  wake(): void;
}

/**
 * The replica's one table of the peers that it fetches from, shared by all instances and snapshots.
 * While nothing is fetched or repeated it sends nothing.
 */
export class Sources {
  /** Told when a peer answers or is late, and at each tick. Each is told once, in its turn. */
  readonly waiting = new Set<Waiter>();
  /** The peers, beginning after this replica, so that ties spread the load. */
  private readonly sources: Source[];
  /** Those that have queries outstanding. */
  private readonly busy = new Set<Source>();
  private readonly alarm: Alarm;
  private seal: ProbeSeal | undefined;
  private serial = 0;
  private measuredAtTick = -1;
  private quorumTrip = { ms: 0, atTick: -1 };

  constructor(private readonly env: Env<"clock" | "crypto" | "network">) {
    const { id, replicas, tuning } = env;
    this.sources = Array.from(
      { length: replicas - 1 },
      (_, i) => new Source((id + 1 + i) % replicas, tuning.timeoutMs),
    );
    // Answers that came while this replica was busy are taken in before anyone is called late.
    this.alarm = new Alarm(env.clock, () => env.clock.after(0, () => this.tick()));
  }

  /** The peers that may be asked, now or when they have room. */
  available(): Source[] {
    this.measure();
    return this.sources.filter((source) => !source.overdue && this.env.heard(source.id));
  }

  /** The best of `candidates` to ask for so many bytes. None, if it is better to wait for room. */
  choose(candidates: Source[], bytes: number, costOf: (s: Source) => number): Source | undefined {
    const nowMs = this.env.clock.nowMs();
    const ranked = candidates
      .map((source) => {
        const penaltyMs = source.penaltyMs(nowMs);
        return { source, penaltyMs, ms: costOf(source) * source.hopeMs(bytes, nowMs) + penaltyMs };
      })
      .sort((a, b) => a.ms - b.ms);
    const bestMs = ranked[0]?.ms ?? 0;
    const fit = ranked.filter(({ penaltyMs }) => penaltyMs <= bestMs).map(({ source }) => source);
    const busy = fit.filter((source) => source.queries.size > 0);
    return (busy.length >= BUSY_SOURCES_MAX ? busy : fit).find((source) => source.hasRoom);
  }

  /** The shortest round trip and the highest rate among the peers. A liar can only better them. */
  best(): { roundTripMs: number; bytesPerMs: number } {
    const available = this.available();
    return {
      roundTripMs: Math.min(this.env.tuning.timeoutMs, ...available.map((s) => s.roundTripMs)),
      bytesPerMs: Math.max(THIN_BYTES_PER_MS, ...available.map((s) => s.bytesPerMs)),
    };
  }

  /** The round trip within which a quorum answers, as far as is known. No f peers can raise it. */
  quorumTripMs(): number {
    const { ticks, quorum, faults } = this.env;
    if (this.quorumTrip.atTick === ticks) return this.quorumTrip.ms;
    this.measure();
    const known = this.sources.filter((s) => s.measuredAtMs > -Infinity && this.env.heard(s.id));
    const trips = known.map((source) => source.roundTripMs).sort((a, b) => a - b);
    // The f slowest may be liars, however few peers are known.
    const rank = Math.min(quorum - 2, Math.max(0, trips.length - 1 - faults));
    this.quorumTrip = { ms: trips[rank] ?? 0, atTick: ticks };
    return this.quorumTrip.ms;
  }

  leastTripMs(peer: number): number | undefined {
    return peer === this.env.id ? undefined : this.sourceOf(peer).leastTripMs;
  }

  ping(peer: number): void {
    this.probe(peer, "ping");
  }

  deliveredBytes(peer: number): number {
    return this.sourceOf(peer).deliveredBytes;
  }

  /** Notes a query that is about to be sent. */
  open(source: Source, bytes: number): Query {
    const query = source.open(++this.serial, bytes, this.env.clock.nowMs());
    this.busy.add(source);
    this.alarm.setFor(query.dueMs);
    return query;
  }

  onAnswer(query: Query, bytes: number): void {
    query.source.noteAnswer(query, bytes, this.env.clock.nowMs());
    this.wakeWaiting();
  }

  /** Gives the probe's serial. */
  probe(peer: number, kind: ProbeKind): number {
    const { env } = this;
    const source = this.sourceOf(peer);
    source.probedAtMs = env.clock.nowMs();
    source.unechoed++;
    const probe = { kind, sentMs: source.probedAtMs, serial: ++this.serial };
    const value = (this.seal ??= new ProbeSeal(env)).write(probe);
    env.network.send(peer, {
      body: { $case: "snapshot", value: { body: { $case: "chunkQuery", value } } },
    });
    return probe.serial;
  }

  /** Whether the last probe has had long enough, so that it may have been lost. */
  mayProbeAgain(peer: number): boolean {
    const { unechoed, probedAtMs, roundTripMs } = this.sourceOf(peer);
    const { timeoutMs } = this.env.tuning;
    const gapMs = Math.min(
      unechoed * Math.max(2 * roundTripMs, PROBE_GAP_MIN * timeoutMs),
      timeoutMs,
    );
    return this.env.heard(peer) && this.env.clock.nowMs() - probedAtMs >= gapMs;
  }

  /** Gives the probe, if it is one of this replica's. */
  onEcho(from: number, hash: Uint8Array): Probe | undefined {
    const probe = this.seal?.read(hash);
    if (!probe) return undefined;
    const source = this.sourceOf(from);
    const nowMs = this.env.clock.nowMs();
    source.unechoed = 0;
    source.leastTripMs = Math.min(source.leastTripMs ?? Infinity, nowMs - probe.sentMs);
    const earlier = [...source.queries].filter(({ serial }) => serial < probe.serial);
    const unhindered = probe.kind === "ping" && source.queries.size === 0;
    source.noteRoundTrip(nowMs - probe.sentMs, nowMs, unhindered);
    // Their answers would have come first: they were lost, or the peer had nothing to give.
    if (probe.kind === "flush") for (const query of earlier) source.close(query);
    this.wakeWaiting();
    return probe;
  }

  /** Finds the queries that are late, and asks their peers whether an answer is still to come. */
  tick(): void {
    if (this.busy.size > 0) this.review(this.env.clock.nowMs());
    this.wakeWaiting();
  }

  private review(nowMs: number): void {
    for (const source of this.busy) {
      const wasOverdue = source.overdue;
      for (const query of source.queries) {
        if (nowMs - query.sentMs > QUERY_LIFE * this.env.tuning.timeoutMs) source.close(query);
        else if (query.dueMs > nowMs) this.alarm.setFor(query.dueMs);
        else if (!query.late) source.markLate(query, nowMs);
      }
      if (source.queries.size === 0) this.busy.delete(source);
      else if (source.overdue && (!wasOverdue || this.mayProbeAgain(source.id)))
        this.probe(source.id, "flush");
    }
  }

  /** Pings a few of the peers whose round trip has not been seen lately. */
  private measure(): void {
    const { env } = this;
    if (this.measuredAtTick === env.ticks) return;
    this.measuredAtTick = env.ticks;
    const sinceMs = env.clock.nowMs() - MEASURE_EVERY * env.tuning.timeoutMs;
    const stale = this.sources.filter(
      ({ id, measuredAtMs, probedAtMs }) =>
        Math.max(measuredAtMs, probedAtMs) < sinceMs && env.heard(id),
    );
    for (const { id } of stale.slice(0, PROBES_PER_TICK)) this.probe(id, "ping");
  }

  private wakeWaiting(): void {
    if (this.waiting.size === 0) return;
    const waiters = [...this.waiting];
    this.waiting.clear();
    for (const waiter of waiters) waiter.wake();
  }

  private sourceOf(peer: number): Source {
    const { id, replicas } = this.env;
    return defined(this.sources[(peer - id - 1 + replicas) % replicas], "a peer");
  }
}
