import type { Env } from "../env.js";
import { type Origin, wireBytes } from "./mempool.js";
import { Quota } from "./quota.js";
import { type ParsedRequest, signatureOf } from "./requests.js";

/** A request on its way in. It holds its share of the queue until `Intake.release`. */
export interface Arrival {
  readonly parsed: ParsedRequest;
  readonly origin: Origin;
  readonly urgent: boolean;
}

/** What holding a request costs besides its bytes. */
const OVERHEAD_BYTES = 1024;

export function weight(parsed: ParsedRequest): number {
  return wireBytes(parsed) + OVERHEAD_BYTES;
}

/** The most that a replica forwards and times at once. */
export function forwardedBytesMax(env: Env): number {
  return env.tuning.queueBytes / 8;
}

/** Bounds the requests that a replica holds, and checks their signatures in the order they came. */
export class Intake {
  private readonly quotas: Record<Origin["kind"], Quota<number>>;
  private unchecked: Arrival[] = [];
  private checking = false;

  constructor(
    private readonly env: Env,
    private readonly checked: (arrival: Arrival, valid: boolean) => void,
  ) {
    const { queueBytes } = env.tuning;
    this.quotas = {
      client: new Quota(queueBytes / 2, queueBytes),
      // Busy clients cannot crowd out what peers are timing, nor one peer another.
      peer: new Quota(2 * forwardedBytesMax(env), Infinity),
    };
  }

  get bytes(): number {
    return this.quotas.client.total + this.quotas.peer.total;
  }

  /** False if there is no room. */
  offer(arrival: Arrival): boolean {
    if (!this.quotas[arrival.origin.kind].take(arrival.origin.id, weight(arrival.parsed)))
      return false;
    this.unchecked.push(arrival);
    return true;
  }

  release({ origin, parsed }: Arrival): void {
    this.quotas[origin.kind].give(origin.id, weight(parsed));
  }

  advance(): void {
    if (this.checking || this.unchecked.length === 0) return;
    const arrivals = this.unchecked;
    this.unchecked = [];
    this.checking = true;
    const signatures = arrivals.map(({ parsed }) => signatureOf(this.env, parsed));
    this.env.offload({ kind: "verify-clients", signatures }, (verdicts) => {
      this.checking = false;
      for (const [i, arrival] of arrivals.entries()) this.checked(arrival, verdicts[i] === true);
      this.env.wake();
    });
  }
}
