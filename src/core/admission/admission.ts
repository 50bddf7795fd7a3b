import { detach, toKey } from "../../formats/bytes.js";
import type { Signed } from "../../formats/generated/client.js";
import type { Env } from "../env.js";
import { type ParsedRequest, signatureOf } from "../rules/requests.js";
import { type Origin, wireBytes } from "./mempool.js";
import { Quota } from "./quota.js";

/** A request on its way in. It holds its share of the queue until `Admission.release`. */
export interface Arrival {
  readonly parsed: ParsedRequest;
  readonly origin: Origin;
  readonly urgent: boolean;
}

/** What holding a request costs besides its bytes. */
const OVERHEAD_BYTES = 1024;
/** A key that holds less than this part of the queue gets in though the queue is full. A guess. */
const MODEST_DIVISOR = 32;

export function weight(parsed: ParsedRequest): number {
  return wireBytes(parsed) + OVERHEAD_BYTES;
}

/** A request is charged for its own bytes, so it must not keep a much larger frame alive. */
export function lean(signed: Signed): Signed {
  const { body } = signed;
  return body.buffer.byteLength > 2 * body.length + OVERHEAD_BYTES ? detach(signed) : signed;
}

/** The most that a replica forwards and times at once. */
export function forwardedBytesMax(env: Env): number {
  return env.tuning.queueBytes / 8;
}

/** Bounds the requests that a replica holds, and checks their signatures in the order they came. */
export class Admission {
  private readonly quotas: Record<Origin["kind"], Quota<number>>;
  /** What clients hold, by key. A key may open any number of connections. */
  private readonly keys = new Quota<string>(Infinity, Infinity);
  private unchecked: Arrival[] = [];
  private checking = false;

  constructor(
    private readonly env: Env,
    private readonly checked: (arrival: Arrival, valid: boolean) => void,
  ) {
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
  offer(arrival: Arrival): boolean {
    const { origin, parsed } = arrival;
    const quota = this.quotas[origin.kind];
    if (origin.kind === "peer") {
      if (!quota.take(origin.id, weight(parsed))) return false;
    } else {
      // One key can keep the queue full for ever, so there is more room for keys that hold little.
      const { queueBytes } = this.env.tuning;
      const key = toKey(parsed.request.key);
      const modest = this.keys.of(key) < queueBytes / MODEST_DIVISOR;
      if (!(modest || quota.total < queueBytes) || !quota.take(origin.id, weight(parsed)))
        return false;
      this.keys.take(key, weight(parsed));
    }
    this.unchecked.push(arrival);
    return true;
  }

  release({ origin, parsed }: Arrival): void {
    this.quotas[origin.kind].give(origin.id, weight(parsed));
    if (origin.kind === "client") this.keys.give(toKey(parsed.request.key), weight(parsed));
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
