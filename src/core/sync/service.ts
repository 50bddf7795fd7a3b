import { KIB, MIB } from "../../formats/limits.js";
import type { Env } from "../env.js";
import {
  ANSWER_BYTES_MIN,
  QUERIES_PER_PEER_MAX,
  THIN_BYTES_PER_MS,
  WINDOW_BYTES_MAX,
} from "./limits.js";
import type { Probe } from "./probes.js";
import type { Sources } from "./sources.js";

/** For the disk and processor. At the default timeout: 120 MiB/s for one peer, and 160 for all. */
const PEER_BYTES_PER_TICK = 6 * MIB;
const BYTES_PER_TICK = 8 * MIB;
/** What a query costs those at least, so that small or empty answers are not free. */
const QUERY_BYTES = 16 * KIB;
/** Leaves room for flushes behind all that a correct peer asks. */
const JOBS_MAX = 2 * QUERIES_PER_PEER_MAX;

/** In timeouts: how long an answer may take to arrive and be confirmed. Above the longest trip. */
const DELIVERY_TARGET = 0.45;
const WINDOW_BYTES_MIN = 2 * ANSWER_BYTES_MIN;
/** Less than this is not worth a ping of its own. */
const BURST_BYTES_MIN = ANSWER_BYTES_MIN / 2;

/** Sends one answer, stopping soon after `roomBytes` if it can. Gives the bytes sent. */
export type Job = (roomBytes: number) => number;

/** Answers that were followed by a ping, whose echo shows that they have left the link. */
interface Burst {
  readonly serial: number;
  readonly sentMs: number;
  readonly bytes: number;
  /** All that was unconfirmed then, these included. */
  readonly flyingBytes: number;
}

class Account {
  readonly jobs: Job[] = [];
  readonly bursts: Burst[] = [];
  windowBytes = WINDOW_BYTES_MIN;
  /** Sent and not confirmed, and the part of that which no ping has followed. */
  flyingBytes = 0;
  unpingedBytes = 0;
  restsUntilMs = 0;
  spentBytes = 0;
}

/**
 * Answers peers' queries for entries, payloads and chunks: each peer's in order, and peers in turn.
 *
 * A peer has only so many bytes unconfirmed as have lately reached it within a target time. So
 * however much it asks for, this replica's own messages wait behind little. An answer that cannot be
 * cut down to that is followed by a rest of half as long as it overran.
 */
export class Service {
  /** Whoever was served longest ago comes first. */
  private readonly accounts = new Map<number, Account>();
  private spentBytes = 0;

  constructor(
    private readonly env: Env<"clock">,
    private readonly sources: Sources,
  ) {}

  /** A job that finds its peer's line full is dropped. */
  submit(peer: number, job: Job): void {
    const account = this.accountOf(peer);
    if (account.jobs.length < JOBS_MAX) account.jobs.push(job);
    this.serve();
  }

  /** For what the peer can do without, and is of use only now. It is dropped unless there is room. */
  offer(peer: number, job: Job): void {
    const account = this.accountOf(peer);
    if (this.hasRoom(account)) this.run(peer, account, job, 0);
  }

  onEcho(peer: number, { serial }: Probe): void {
    const account = this.accounts.get(peer);
    if (!account) return;
    for (let burst; (burst = account.bursts[0]) && burst.serial <= serial; account.bursts.shift())
      this.confirm(account, burst);
    this.serve();
  }

  tick(): void {
    if (this.accounts.size === 0) return;
    this.spentBytes = Math.max(0, this.spentBytes - BYTES_PER_TICK);
    for (const [peer, account] of this.accounts) {
      account.spentBytes = Math.max(0, account.spentBytes - PEER_BYTES_PER_TICK);
      const blocked = account.flyingBytes >= account.windowBytes;
      if (blocked && this.sources.mayProbeAgain(peer)) this.sources.probe(peer, "ping");
    }
    this.serve();
  }

  private confirm(account: Account, { sentMs, bytes, flyingBytes }: Burst): void {
    const nowMs = this.env.clock.nowMs();
    const tookMs = nowMs - sentMs;
    const targetMs = DELIVERY_TARGET * this.env.tuning.timeoutMs;
    const { windowBytes } = account;
    account.flyingBytes -= bytes;
    if (tookMs <= targetMs) {
      const shownBytes = tookMs > 0 ? (flyingBytes * targetMs) / tookMs : Infinity;
      const grown = Math.min(windowBytes + 2 * bytes, shownBytes, WINDOW_BYTES_MAX);
      account.windowBytes = Math.max(windowBytes, grown);
      return;
    }
    account.windowBytes = Math.max(windowBytes - bytes * (1 - targetMs / tookMs), WINDOW_BYTES_MIN);
    if (bytes <= account.windowBytes) return;
    // A lost echo is no reason for a long rest. Several askers must not fill each other's.
    const overranMs = Math.min(tookMs - targetMs, bytes / THIN_BYTES_PER_MS);
    const askers = [...this.accounts.values()].filter(({ jobs }) => jobs.length > 0).length;
    account.restsUntilMs = nowMs + (overranMs / 2) * Math.max(1, askers);
  }

  private accountOf(peer: number): Account {
    const account = this.accounts.get(peer) ?? new Account();
    this.accounts.set(peer, account);
    return account;
  }

  private hasRoom({ spentBytes, flyingBytes, windowBytes, restsUntilMs }: Account): boolean {
    if (spentBytes >= PEER_BYTES_PER_TICK || this.spentBytes >= BYTES_PER_TICK) return false;
    return flyingBytes < windowBytes && this.env.clock.nowMs() >= restsUntilMs;
  }

  private serve(): void {
    // A served peer moves to the end of the map, where this loop meets it again.
    for (const [peer, account] of this.accounts) {
      const job = account.jobs.length > 0 && this.hasRoom(account) && account.jobs.shift();
      if (!job) continue;
      this.run(peer, account, job, QUERY_BYTES);
      this.accounts.delete(peer);
      this.accounts.set(peer, account);
    }
  }

  private run(peer: number, account: Account, job: Job, costMin: number): void {
    const sentMs = this.env.clock.nowMs();
    const sentBytes = job(Math.max(account.windowBytes - account.flyingBytes, ANSWER_BYTES_MIN));
    const cost = Math.max(sentBytes, costMin);
    account.spentBytes += cost;
    this.spentBytes += cost;
    account.flyingBytes += sentBytes;
    account.unpingedBytes += sentBytes;
    const { unpingedBytes: bytes, flyingBytes } = account;
    if (bytes < BURST_BYTES_MIN) return;
    account.unpingedBytes = 0;
    account.bursts.push({ serial: this.sources.probe(peer, "ping"), sentMs, bytes, flyingBytes });
  }
}
