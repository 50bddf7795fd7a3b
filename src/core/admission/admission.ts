import { detach, equalBytes, NO_BYTES } from "../../formats/bytes.js";
import { NoticeCode, type Signed, type Submit } from "../../formats/generated/client.js";
import type { Env } from "../env.js";
import type { Origin } from "./mempool.js";
import { notify } from "./notices.js";
import type { PendingRequests } from "./pending-requests.js";
import { type Arrival, OVERHEAD_BYTES, type QueueSpace } from "./queue-space.js";
import type { RequestRouter } from "./router.js";

const { NOTICE_CODE_BUSY, NOTICE_CODE_INVALID, NOTICE_CODE_UNAUTHORIZED } = NoticeCode;

/** A request is charged for its own bytes, so it must not keep a much larger frame alive. */
function lean(signed: Signed): Signed {
  const { body } = signed;
  return body.buffer.byteLength > 2 * body.length + OVERHEAD_BYTES ? detach(signed) : signed;
}

/**
 * The way in for requests and Assigns. What is well-formed, from a known key, finds room and is
 * properly signed goes on to the router, in the order in which it came.
 */
export class Admission {
  private unchecked: Arrival[] = [];
  private checking = false;
  private readonly sweptAtTick = new Map<number, number>();

  constructor(
    private readonly env: Env<"crypto" | "network" | "offload" | "state">,
    private readonly space: QueueSpace,
    private readonly pending: PendingRequests,
    private readonly router: RequestRouter,
  ) {}

  onSubmit(connection: number, key: Uint8Array, { request, urgent }: Submit): void {
    const { env } = this;
    const parsed = request ? env.blockRules.parseRequest(lean(request)) : "malformed request";
    if (typeof parsed === "string") {
      const digest = request ? env.crypto.hash(request.body) : NO_BYTES;
      this.refuse(connection, digest, NOTICE_CODE_INVALID, parsed);
    } else if (!equalBytes(parsed.request.key, key) || !this.knows(key)) {
      this.refuse(connection, parsed.digest, NOTICE_CODE_UNAUTHORIZED, "unknown or revoked key");
    } else if (!this.offer({ parsed, origin: { kind: "client", id: connection }, urgent })) {
      env.count("busy");
      this.refuse(connection, parsed.digest, NOTICE_CODE_BUSY, "the queue of requests is full");
    }
  }

  onForwardedRequest(from: number, signed: Signed): void {
    const { env } = this;
    const parsed = env.blockRules.parseRequest(lean(signed));
    if (typeof parsed === "string") return env.reject(from, "bad-request");
    if (!this.knows(parsed.request.key)) return;
    const arrival: Arrival = { parsed, origin: { kind: "peer", id: from }, urgent: false };
    if (this.offer(arrival) || this.sweptAtTick.get(from) === env.ticks) return;
    this.sweptAtTick.set(from, env.ticks);
    this.router.sweep(from);
    this.offer(arrival);
  }

  /** `key` is that of the connection, if a client sent it. */
  onAssign(origin: Origin, signed: Signed, key?: Uint8Array): void {
    const { env } = this;
    if (!this.router.takesAssigns) return;
    const good = env.blockRules.verifyAssign(signed);
    if (!good || (key && !equalBytes(key, good.assign.key))) {
      if (origin.kind === "peer") return env.reject(origin.id, "bad-assign");
      const digest = env.crypto.hash(signed.body);
      const detail = "malformed or badly signed Assign";
      return this.refuse(origin.id, digest, NOTICE_CODE_INVALID, detail);
    }
    if (this.knows(good.assign.key)) this.router.onAssign(good, origin);
  }

  /** Has the signatures checked that have come since the last were. */
  advance(): void {
    const { env } = this;
    if (this.checking || this.unchecked.length === 0) return;
    const arrivals = this.unchecked;
    this.unchecked = [];
    this.checking = true;
    const signatures = arrivals.map(({ parsed }) => env.blockRules.signatureOf(parsed));
    env.offload({ kind: "verify-clients", signatures }, (verdicts) => {
      this.checking = false;
      for (const [i, arrival] of arrivals.entries()) {
        if (verdicts[i]) this.router.onRequest(this.pending.add(arrival), arrival);
        else this.onBadSignature(arrival);
      }
      env.wake();
    });
  }

  /** False if there is no room. A request that is already held needs none, nor a second check. */
  private offer(arrival: Arrival): boolean {
    const held = this.pending.get(arrival.parsed.id);
    if (held) this.router.onRequest(held, arrival);
    else if (this.space.take(arrival)) this.unchecked.push(arrival);
    else return false;
    return true;
  }

  private onBadSignature(arrival: Arrival): void {
    const { parsed, origin } = arrival;
    this.space.release(arrival);
    if (origin.kind === "peer") this.env.reject(origin.id, "bad-request");
    else this.refuse(origin.id, parsed.digest, NOTICE_CODE_INVALID, "bad signature");
  }

  private knows(key: Uint8Array): boolean {
    return this.env.blockRules.roleOf(this.env.state, key) !== undefined;
  }

  private refuse(connection: number, request: Uint8Array, code: NoticeCode, detail: string): void {
    notify(this.env, connection, { request, code, detail });
  }
}
