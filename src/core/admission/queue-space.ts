import { toKey } from "../../formats/bytes.js";
import type { Env } from "../env.js";
import type { ParsedRequest } from "../rules/requests.js";
import { type Origin, wireBytes } from "./mempool.js";
import { Quota } from "./quota.js";

/** A request on its way in. It holds its share of the queue until `QueueSpace.release`. */
export interface Arrival {
  readonly parsed: ParsedRequest;
  readonly origin: Origin;
  readonly urgent: boolean;
}

/** What holding a request costs besides its bytes. */
export const OVERHEAD_BYTES = 1024;
/** A key that holds less than this part of the queue gets in though the queue is full. A guess. */
const MODEST_DIVISOR = 32;

export function weight(parsed: ParsedRequest): number {
  return wireBytes(parsed) + OVERHEAD_BYTES;
}

/** The most that a replica forwards and times at once. */
export function forwardedBytesMax(env: Env): number {
  return env.tuning.queueBytes / 8;
}

/** Bounds the requests that a replica holds, from their arrival until they have been executed. */
export class QueueSpace {
  private readonly quotas: Record<Origin["kind"], Quota<number>>;
  /** What clients hold, by key. A key may open any number of connections. */
  private readonly keys = new Quota<string>(Infinity, Infinity);

  constructor(private readonly env: Env) {
    const { queueBytes } = env.tuning;
    this.quotas = {
      client: new Quota(queueBytes / 2, 2 * queueBytes),
      // Busy clients cannot crowd out what peers are timing, nor one peer another.
      peer: new Quota(2 * forwardedBytesMax(env), Infinity),
    };
  }

  get bytes(): number {
    return this.quotas.client.total + this.quotas.peer.total;
  }

  /** False if there is no room. */
  take({ origin, parsed }: Arrival): boolean {
    const quota = this.quotas[origin.kind];
    if (origin.kind === "peer") return quota.take(origin.id, weight(parsed));
    // One key can keep the queue full for ever, so there is more room for keys that hold little.
    const { queueBytes } = this.env.tuning;
    const key = toKey(parsed.request.key);
    const modest = this.keys.of(key) < queueBytes / MODEST_DIVISOR;
    if (!(modest || quota.total < queueBytes) || !quota.take(origin.id, weight(parsed)))
      return false;
    return this.keys.take(key, weight(parsed));
  }

  release({ origin, parsed }: Arrival): void {
    this.quotas[origin.kind].give(origin.id, weight(parsed));
    if (origin.kind === "client") this.keys.give(toKey(parsed.request.key), weight(parsed));
  }
}
