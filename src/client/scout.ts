/**
 * Decides when to measure the round trip to which replica, for all the clients of one process. It
 * tries every replica once, and then a few at a time, ever more rarely, while clients ask for it.
 */
import type { Clock } from "../core/ports.js";
import { Distances, rankOf } from "./distances.js";
import { Ration } from "./ration.js";

export interface ScoutPorts {
  /** Only the timer that was set last has to fire. */
  readonly clock: Clock;
  /**
   * Times an exchange whose answer the replica cannot make before it has the question. Calls `done`
   * later, with nothing if that fails, or never. Gives a function that abandons the probe.
   */
  probe(replica: number, done: (roundTripMs?: number) => void): () => void;
}

// These are guesses.
/** Probes start this far apart at least, so that none waits for the processor behind another. */
const STAGGER_MS = 5;
const IDLE_TICK_MS = 125;
const PROBES_AT_ONCE = 32;
/** Connecting and the probe take a round trip each. */
const PROBE_MS_MAX = 2000;
/** A round after the first has this many probes: some of the nearest, of the unheard, and of the rest. */
const ROUND_PROBES = 16;
const ROUND_SHARE = 5;
/** These rounds follow each other unasked. */
const FIRST_ROUNDS = 4;
const ROUND_GAP_MS = 250;
const ROUND_GAP_MS_MAX = 64_000;

export class Scout {
  readonly distances = new Distances();
  /** For connections that a client makes only to find a better replica. */
  readonly dials = new Ration();
  private readonly ration = new Ration();
  private readonly probes = new Map<number, { untilMs: number; abandon: () => void }>();
  /** Every replica, the one that was probed longest ago first. */
  private readonly stalest: Set<number>;
  private queue: number[] = [];
  private rounds = 0;
  private gapMs = ROUND_GAP_MS;
  /** When the last probe of the last round began. */
  private roundEndMs = -Infinity;
  /** Names the chain of timers that is running, if one is. */
  private ticking: object | undefined;

  /** Processes with different seeds try the replicas in different orders. */
  constructor(
    replicas: number,
    seed: number,
    private readonly ports: ScoutPorts,
  ) {
    const ids = Array.from({ length: replicas }, (_, id) => id);
    this.stalest = new Set(ids.sort((a, b) => rankOf(seed, a) - rankOf(seed, b)));
  }

  /** The nearest replicas, up or down, once enough is known to move a client for them. */
  homes(): readonly number[] {
    const { distances } = this;
    const nearest = this.rounds < FIRST_ROUNDS ? [] : distances.nearest();
    return nearest.some((replica) => distances.isSure(replica)) ? nearest : [];
  }

  /** A client has use for the distances. Measures some, if that is due. */
  refresh(): void {
    if (this.ticking || this.ports.clock.nowMs() < this.roundEndMs + this.gapMs) return;
    this.tick((this.ticking = {}), true);
  }

  /** Abandons the probes under way, and keeps what is known. */
  stop(): void {
    for (const { abandon } of this.probes.values()) abandon();
    this.queue.push(...this.probes.keys());
    this.probes.clear();
    this.ticking = undefined;
  }

  private tick(chain: object, asked = false): void {
    if (chain !== this.ticking) return;
    const { probes, ports } = this;
    const nowMs = ports.clock.nowMs();
    for (const [replica, { untilMs, abandon }] of probes) {
      if (nowMs < untilMs) continue;
      abandon();
      this.onProbed(replica);
    }
    const young = this.rounds < FIRST_ROUNDS;
    const due = this.queue.length === 0 && nowMs >= this.roundEndMs + this.gapMs;
    if (due && (asked || young)) this.planRound();
    if (this.queue.length > 0 && probes.size < PROBES_AT_ONCE && this.ration.take(nowMs))
      this.launch(this.queue.shift() as number, nowMs);
    if (this.queue.length > 0) ports.clock.after(STAGGER_MS, () => this.tick(chain));
    else if (young || probes.size > 0) ports.clock.after(IDLE_TICK_MS, () => this.tick(chain));
    else this.ticking = undefined;
  }

  private planRound(): void {
    const { distances } = this;
    const idle = [...this.stalest].filter((replica) => !this.probes.has(replica));
    const unheard = idle.filter((replica) => distances.ms(replica) === Infinity);
    const nearest = idle
      .filter((replica) => distances.ms(replica) < Infinity)
      .sort((a, b) => distances.ms(a) - distances.ms(b));
    const chosen = [...nearest.slice(0, ROUND_SHARE), ...unheard.slice(0, ROUND_SHARE), ...idle];
    this.queue = this.rounds++ === 0 ? idle : [...new Set(chosen)].slice(0, ROUND_PROBES);
    if (this.rounds >= FIRST_ROUNDS) this.gapMs = Math.min(2 * this.gapMs, ROUND_GAP_MS_MAX);
  }

  private launch(replica: number, nowMs: number): void {
    const abandon = this.ports.probe(replica, (ms) => this.onProbed(replica, ms));
    this.probes.set(replica, { untilMs: nowMs + PROBE_MS_MAX, abandon });
    this.stalest.delete(replica);
    this.stalest.add(replica);
    this.roundEndMs = nowMs;
  }

  private onProbed(replica: number, roundTripMs?: number): void {
    const { distances } = this;
    this.probes.delete(replica);
    // More may be coming up. Each replica has a first answer only once.
    if (roundTripMs !== undefined && distances.ms(replica) === Infinity) this.gapMs = ROUND_GAP_MS;
    distances.record(replica, roundTripMs);
  }
}
