import { equalBytes, NO_BYTES } from "../../formats/bytes.js";
import { Budget, NoticeCode, type Signed, type Submit } from "../../formats/generated/client.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import type { ParsedRequest } from "../rules/requests.js";
import type { Origin } from "./mempool.js";
import { notify, notifyBusy } from "./notices.js";
import type { PendingRequest, PendingRequests } from "./pending-requests.js";
import type { Arrival, QueueSpace } from "./queue-space.js";
import type { RequestRouter } from "./router.js";

const { NOTICE_CODE_INVALID, NOTICE_CODE_UNAUTHORIZED } = NoticeCode;

/**
 * The way in for requests and Assigns. What is well-formed, from a known key, finds room and is
 * properly signed goes on to the router, in the order in which it came.
 */
export class Admission {
  private readonly unchecked = new Set<Arrival>();
  private checking = false;
  /** The last key that was found to be known, in this turn. */
  private known: Uint8Array | undefined;
  private readonly sweptAtTick = new Map<number, number>();
  /** By connection, the lowest number that has lately found no room, and has not come again. */
  private readonly gaps = new Map<number, number>();

  constructor(
    private readonly env: Env<"crypto" | "network" | "offload" | "state">,
    private readonly space: QueueSpace,
    private readonly pending: PendingRequests,
    private readonly router: RequestRouter,
  ) {}

  onSubmit(connection: number, key: Uint8Array, { request, urgent, unchecked }: Submit): void {
    const { env } = this;
    const parsed = request ? env.blockRules.parseRequest(request) : "malformed request";
    if (typeof parsed === "string") {
      const digest = request ? env.crypto.hash(request.body) : NO_BYTES;
      this.refuse(connection, digest, NOTICE_CODE_INVALID, parsed);
    } else if (!equalBytes(parsed.request.key, key) || !this.knows(key)) {
      this.refuse(connection, parsed.digest, NOTICE_CODE_UNAUTHORIZED, "unknown or revoked key");
    } else if (
      this.followsGap(connection, parsed) ||
      !this.offer({ parsed, origin: { kind: "client", id: connection }, urgent, unchecked })
    ) {
      this.turnAway(connection, parsed);
    }
  }

  onForwardedRequest(from: number, signed: Signed): void {
    const { env } = this;
    const parsed = env.blockRules.parseRequest(signed);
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
    this.known = undefined;
    if (this.checking || this.unchecked.size === 0) return;
    const arrivals = [...this.unchecked];
    this.unchecked.clear();
    this.checking = true;
    const signatures = arrivals.map(({ parsed }) => env.blockRules.signatureOf(parsed));
    env.offload({ kind: "verify-clients", signatures }, (verdicts) => {
      this.checking = false;
      for (const [i, arrival] of arrivals.entries()) {
        if (!verdicts[i]) this.onBadSignature(arrival);
        else if (this.space.has(arrival)) this.accept(this.pending.add(arrival), arrival);
      }
      env.wake();
    });
  }

  tick(): void {
    if (this.env.ticks % TICKS_PER_TIMEOUT === 0) this.gaps.clear();
    this.shed();
  }

  /** Turns away what was let in before the backlog was known to be long. */
  shed(): void {
    for (let surplus; (surplus = this.space.surplus());) this.evict(surplus);
  }

  /** False if there is no room. A request that is already held needs none, nor a second check. */
  private offer(arrival: Arrival): boolean {
    const held = this.pending.get(arrival.parsed.id);
    if (held) this.accept(held, arrival);
    else if (this.take(arrival)) this.unchecked.add(arrival);
    else return false;
    return true;
  }

  /** What a peer is timing moves to that peer's space, where no client can push it out. */
  private accept(request: PendingRequest, arrival: Arrival): void {
    const timed = arrival.origin.kind === "peer" && request.arrival.origin.kind === "client";
    if (timed && this.router.admits(request)) {
      // The held copy is the one whose signature was checked.
      const forwarded = { ...arrival, parsed: request.arrival.parsed };
      if (this.take(forwarded)) this.pending.recharge(request, forwarded);
    }
    this.router.onRequest(request, arrival);
  }

  private take(arrival: Arrival): boolean {
    return this.space.take(arrival, (victim) => this.evict(victim));
  }

  private evict(arrival: Arrival): void {
    const { parsed, origin } = arrival;
    const held = this.pending.get(parsed.id);
    let connection = origin.kind === "client" ? origin.id : undefined;
    if (held?.arrival === arrival) {
      connection = held.connection;
      this.router.close(held);
    } else {
      this.unchecked.delete(arrival);
      this.space.release(arrival);
    }
    if (connection !== undefined) this.turnAway(connection, parsed);
  }

  private turnAway(connection: number, { request, digest }: ParsedRequest): void {
    this.gaps.set(connection, Math.min(request.first, this.gaps.get(connection) ?? Infinity));
    notifyBusy(this.env, connection, digest, Budget.BUDGET_QUEUE);
  }

  /** A request behind one that was turned away would cross every link only to be told "retry". */
  private followsGap(connection: number, { request, id }: ParsedRequest): boolean {
    const gap = this.gaps.get(connection);
    if (gap === undefined || this.pending.get(id)) return false;
    if (request.acknowledged <= gap && gap < request.first) return true;
    this.gaps.delete(connection);
    return false;
  }

  private onBadSignature(arrival: Arrival): void {
    const { parsed, origin } = arrival;
    this.space.release(arrival);
    if (origin.kind === "peer") this.env.reject(origin.id, "bad-request");
    else this.refuse(origin.id, parsed.digest, NOTICE_CODE_INVALID, "bad signature");
  }

  private knows(key: Uint8Array): boolean {
    if (equalBytes(key, this.known)) return true;
    if (!this.env.blockRules.roleOf(this.env.state, key)) return false;
    this.known = key;
    return true;
  }

  private refuse(connection: number, request: Uint8Array, code: NoticeCode, detail: string): void {
    notify(this.env, connection, { request, code, detail });
  }
}
