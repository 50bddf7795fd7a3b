import type { Env } from "../env.js";
import type { ParsedRequest } from "../rules/requests.js";
import type { Backlog } from "./backlog.js";
import { type Origin, wireBytes } from "./mempool.js";
import { type Holder, Shares, type Standing } from "./shares.js";

/** A request on its way in. It holds its share of the queue until `QueueSpace.release`. */
export interface Arrival {
  readonly parsed: ParsedRequest;
  readonly origin: Origin;
  readonly urgent: boolean;
  /** Its client would take a proof that has not been checked here. */
  readonly unchecked?: boolean | undefined;
}

/** What holding a request costs besides its bytes. */
export const OVERHEAD_BYTES = 1024;
/** A key that holds less than this part of the queue may use the reserve. A guess. */
const MODEST_DIVISOR = 32;

export function weight(parsed: ParsedRequest): number {
  return wireBytes(parsed) + OVERHEAD_BYTES;
}

/** The most that a replica forwards and times at once. */
export function forwardedBytesMax(env: Env): number {
  return env.tuning.queueBytes / 8;
}

function holderOf({ parsed, origin }: Arrival): Holder {
  return { key: parsed.key, connection: origin.id };
}

/**
 * Bounds the requests that a replica holds, from their arrival until they have been executed. The
 * last one in may overshoot a bound, so that none is too large ever to get in.
 */
export class QueueSpace {
  private readonly clients: Shares<Arrival>;
  /** Busy clients cannot crowd out what peers are timing, nor one peer another. */
  private readonly peers: readonly Shares<Arrival>[];

  constructor(
    private readonly env: Env,
    private readonly backlog: Backlog,
    standingOf: (arrival: Arrival) => Standing,
  ) {
    this.clients = new Shares(standingOf);
    this.peers = Array.from({ length: env.replicas }, () => new Shares(standingOf));
  }

  get bytes(): number {
    return this.peers.reduce((sum, { total }) => sum + total, this.clients.total);
  }

  has(arrival: Arrival): boolean {
    return this.sharesOf(arrival).has(arrival);
  }

  /** False if there is no room. `evict` must release what it is given. */
  take(arrival: Arrival, evict: (victim: Arrival) => void): boolean {
    const [shares, holder] = [this.sharesOf(arrival), holderOf(arrival)];
    const bytes = weight(arrival.parsed);
    const fromClient = arrival.origin.kind === "client";
    if (fromClient && shares.ofConnection(holder) >= this.env.tuning.queueBytes / 2) return false;
    const totalMax = shares.total;
    while (this.isFull(arrival) && shares.total + bytes > totalMax) {
      const victim = shares.victimFor(holder);
      if (victim) evict(victim);
      else if (fromClient && this.hasReserveFor(holder)) break;
      else return false;
    }
    shares.add(arrival, holder, bytes);
    return true;
  }

  release(arrival: Arrival, served = false): void {
    this.sharesOf(arrival).delete(arrival, served);
  }

  /** A client's request that should go, if the backlog would be too long even without it. */
  surplus(): Arrival | undefined {
    const { surplusBytes } = this.backlog;
    const last = surplusBytes > 0 ? this.clients.surplus() : undefined;
    return last && wireBytes(last.parsed) < surplusBytes ? last : undefined;
  }

  private isFull(arrival: Arrival): boolean {
    const { env } = this;
    const { total } = this.sharesOf(arrival);
    if (arrival.origin.kind === "peer") return total >= 2 * forwardedBytesMax(env);
    // A request without commands may free stored results.
    const delayed = this.backlog.excessBytes >= 0 && arrival.parsed.request.commands.length > 0;
    return delayed || total >= env.tuning.queueBytes;
  }

  /**
   * Requests that are in batches cannot give way, so there is as much again in reserve. It is for
   * modest keys, and for a client that would otherwise see no progress at all.
   */
  private hasReserveFor(holder: Holder): boolean {
    const { clients } = this;
    const { queueBytes } = this.env.tuning;
    const { limitBytes, excessBytes } = this.backlog;
    if (clients.total >= 2 * queueBytes) return false;
    if (clients.ofKey(holder.key) < Math.min(queueBytes, limitBytes) / MODEST_DIVISOR) return true;
    const spare = clients.total < queueBytes && excessBytes < limitBytes;
    return spare && clients.ofConnection(holder) === 0;
  }

  private sharesOf({ origin }: Arrival): Shares<Arrival> {
    return origin.kind === "client" ? this.clients : (this.peers[origin.id] as Shares<Arrival>);
  }
}
