import { KIB } from "../../formats/limits.js";
import {
  ANSWER_BYTES_MIN,
  QUERIES_PER_PEER_MAX,
  THIN_BYTES_PER_MS,
  WINDOW_BYTES_MAX,
} from "./limits.js";

// Times are in timeouts. They affect only speed, and were tuned in the simulator.
/** Every wait has this much room for a timer's grain and a busy processor. */
const SLACK = 1 / 100;
/** What a peer's answers may queue on its link, beyond its round trip. */
const QUEUE = 1 / 20;
const ROUND_TRIP_UNKNOWN = 1 / 4;
const TRANSFER_UNTRIED = 1 / 8;
const RATE_KNOWN_FOR = 30;
const PENALTY_HALF_LIFE = 8;
const PENALTY_MAX = 64;

/** An answer up to this size shows the round trip, and says nothing of the rate. */
const SMALL_BYTES = 2 * KIB;

/** A query whose answer may yet come. */
export interface Query {
  readonly source: Source;
  readonly serial: number;
  readonly sentMs: number;
  /** The size expected of its answer. */
  readonly bytes: number;
  /** When it is late, by what its source had shown when it was sent. */
  readonly dueMs: number;
  /** What its source had delivered by then, and what it still owed. */
  readonly deliveredBytes: number;
  readonly aheadBytes: number;
  late: boolean;
}

/** What this replica's own queries have shown of one peer. Nothing here is the peer's word. */
export class Source {
  /** Oldest first. */
  readonly queries = new Set<Query>();
  roundTripMs: number;
  measuredAtMs = -Infinity;
  /** The quickest echo of a probe. */
  leastTripMs: number | undefined;
  /** The least that it has been seen to deliver, or more if the link was full. */
  bytesPerMs = THIN_BYTES_PER_MS;
  /** All that it has given in answer to queries. */
  deliveredBytes = 0;
  /** When it was last probed, and how many probes in a row have had no echo. */
  probedAtMs = -Infinity;
  unechoed = 0;
  private jitterMs = 0;
  /** When its rate last was what held an answer back. */
  private fullAtMs = -Infinity;
  private owedBytes = 0;
  private lateQueries = 0;
  private penalty = { ms: 0, atMs: 0 };

  constructor(
    readonly id: number,
    private readonly timeoutMs: number,
  ) {
    this.roundTripMs = ROUND_TRIP_UNKNOWN * timeoutMs;
  }

  /** A peer that is late with one answer is asked nothing more. */
  get overdue(): boolean {
    return this.lateQueries > 0;
  }

  /** Enough to keep its link busy, and to find out whether the link could carry more. */
  get windowBytes(): number {
    const bytes = this.bytesPerMs * (1.5 * this.roundTripMs + QUEUE * this.timeoutMs);
    return Math.min(Math.max(bytes, ANSWER_BYTES_MIN), WINDOW_BYTES_MAX);
  }

  get hasRoom(): boolean {
    return this.owedBytes < this.windowBytes && this.queries.size < QUERIES_PER_PEER_MAX;
  }

  /** How long an answer of this size may take, if asked for now. */
  patienceMs(bytes: number, transferMsMax = Infinity): number {
    const transferMs = Math.min((this.owedBytes + bytes) / this.bytesPerMs, transferMsMax);
    return 2 * (this.roundTripMs + transferMs) + 4 * this.jitterMs + SLACK * this.timeoutMs;
  }

  /** How long another peer is waited for before this one is asked too. An untried one gets a try. */
  turnMs(bytes: number): number {
    const untried = this.deliveredBytes < ANSWER_BYTES_MIN && this.queries.size === 0;
    return this.patienceMs(bytes, untried ? TRANSFER_UNTRIED * this.timeoutMs : Infinity);
  }

  /** For choosing among peers. One whose rate has not been found is taken to be quick, and so tried. */
  hopeMs(bytes: number, nowMs: number): number {
    const known = nowMs - this.fullAtMs < RATE_KNOWN_FOR * this.timeoutMs;
    return this.roundTripMs + (this.owedBytes + (known ? bytes : 0)) / this.bytesPerMs;
  }

  /** What it has lately cost by being late. That counts in the choice of a peer, and in no wait. */
  penaltyMs(nowMs: number): number {
    const { ms, atMs } = this.penalty;
    return ms === 0 ? 0 : ms * 2 ** ((atMs - nowMs) / (PENALTY_HALF_LIFE * this.timeoutMs));
  }

  /** Each time counts for more, so that a liar wastes a shrinking share of the time. */
  penalise(wastedMs: number, nowMs: number): void {
    const ms = Math.min(2 * this.penaltyMs(nowMs) + 4 * wastedMs, PENALTY_MAX * this.timeoutMs);
    this.penalty = { ms, atMs: nowMs };
  }

  open(serial: number, bytes: number, nowMs: number): Query {
    const { deliveredBytes, owedBytes: aheadBytes } = this;
    const dueMs = nowMs + this.patienceMs(bytes);
    const sizes = { bytes, deliveredBytes, aheadBytes };
    const query = { source: this, serial, sentMs: nowMs, dueMs, late: false, ...sizes };
    this.queries.add(query);
    this.owedBytes += bytes;
    return query;
  }

  markLate(query: Query, nowMs: number): void {
    if (!this.overdue) this.penalise(query.dueMs - query.sentMs, nowMs);
    query.late = true;
    this.lateQueries++;
  }

  close(query: Query): void {
    if (!this.queries.delete(query)) return;
    this.owedBytes -= query.bytes;
    if (query.late) this.lateQueries--;
  }

  /** `bytes` counts only what was asked for and is right. */
  noteAnswer(query: Query, bytes: number, nowMs: number): void {
    this.close(query);
    const tookMs = nowMs - query.sentMs;
    if (bytes > 0 && !query.late) this.penalty.ms /= 2;
    this.deliveredBytes += bytes;
    const delivered = this.deliveredBytes - query.deliveredBytes;
    this.noteRoundTrip(tookMs, nowMs, query.aheadBytes + bytes <= SMALL_BYTES);
    if (delivered <= SMALL_BYTES) return;
    const rate =
      delivered / Math.max(tookMs - this.roundTripMs / 2, SLACK * SLACK * this.timeoutMs);
    const full = tookMs > 2 * this.roundTripMs + SLACK * this.timeoutMs;
    if (full) this.fullAtMs = nowMs;
    if (rate > this.bytesPerMs) this.bytesPerMs = rate;
    else if (full) this.bytesPerMs = Math.sqrt(rate * this.bytesPerMs);
  }

  /** Unless it went `unhindered` by this replica's other queries, a sample is only an upper bound. */
  noteRoundTrip(sampleMs: number, nowMs: number, unhindered: boolean): void {
    const errorMs = sampleMs - this.roundTripMs;
    if (errorMs > 0 && !unhindered) return;
    if (this.measuredAtMs === -Infinity) this.roundTripMs = sampleMs;
    else {
      this.roundTripMs += errorMs / (errorMs < 0 ? 2 : 4);
      this.jitterMs += (Math.max(0, errorMs) - this.jitterMs) / 4;
    }
    this.measuredAtMs = nowMs;
  }
}
