import { equalBytes, NO_BYTES } from "../../formats/bytes.js";
import { NoticeCode, type Signed, type Submit } from "../../formats/generated/client.js";
import { SessionRow } from "../../formats/generated/state.js";
import type { InstanceHandle } from "../consensus/handle.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import type { ExecutedBlock } from "../execution/executor.js";
import type { Ordering } from "../ordering/ordering.js";
import type { Waiter } from "../replies.js";
import type { KeyTable } from "../rules/access.js";
import { type ParsedRequest, parseRequest, verifyAssign } from "../rules/requests.js";
import { readRow, sessionRow } from "../rules/rows.js";
import { type Arrival, Admission, lean } from "./admission.js";
import type { Assigns } from "./assigns.js";
import type { Forwarder } from "./forwarder.js";
import type { Mempool, Origin } from "./mempool.js";

/** A properly signed request that this replica holds until it has been executed. */
interface PendingRequest {
  readonly arrival: Arrival;
  readonly session: string;
  /** The client to answer, if one has asked here. */
  connection: number | undefined;
  urgent: boolean;
  /** The view of this replica's instance in which it went into the mempool. */
  admittedInView: number | undefined;
  touchedAtTick: number;
}

/** A pending request that is neither queued nor watched is dropped once its client has stopped asking. */
const FORGET_TICKS = 10 * TICKS_PER_TIMEOUT;

/** Decides what becomes of each request: admit it here, hold it, forward it, or send it elsewhere. */
export class RequestRouter {
  readonly admission: Admission;
  private readonly pending = new Map<string, PendingRequest>();
  private readonly ownHandle: InstanceHandle;
  private readonly sweptAtTick = new Map<number, number>();

  constructor(
    private readonly env: Env,
    private readonly ordering: Ordering,
    private readonly keys: KeyTable,
    private readonly mempool: Mempool,
    private readonly assigns: Assigns,
    private readonly forwarder: Forwarder,
  ) {
    this.admission = new Admission(env, (arrival, valid) => this.onChecked(arrival, valid));
    this.ownHandle = ordering.handleOf(env.id);
  }

  /** Whether this very signature on the request has been checked here. */
  hasChecked({ id, signed }: ParsedRequest): boolean {
    return equalBytes(this.pending.get(id)?.arrival.parsed.signed.signature, signed.signature);
  }

  onSubmit(connection: number, key: Uint8Array, { request, urgent }: Submit): void {
    const parsed = request ? parseRequest(this.env, lean(request)) : "malformed request";
    const digest = (): Uint8Array => (request ? this.env.crypto.hash(request.body) : NO_BYTES);
    if (typeof parsed === "string") {
      this.notify(connection, digest(), NoticeCode.NOTICE_CODE_INVALID, parsed);
    } else if (!equalBytes(parsed.request.key, key) || !this.keys.roleOf(this.env.state, key)) {
      this.notify(
        connection,
        parsed.digest,
        NoticeCode.NOTICE_CODE_UNAUTHORIZED,
        "unknown or revoked key",
      );
    } else if (!this.receive({ parsed, origin: { kind: "client", id: connection }, urgent })) {
      this.env.count("busy");
      this.notify(
        connection,
        parsed.digest,
        NoticeCode.NOTICE_CODE_BUSY,
        "the queue of requests is full",
      );
    }
  }

  onForwardedRequest(from: number, signed: Signed): void {
    const parsed = parseRequest(this.env, lean(signed));
    if (typeof parsed === "string") return this.env.reject(from, "bad-request");
    if (!this.keys.roleOf(this.env.state, parsed.request.key)) return;
    const arrival: Arrival = { parsed, origin: { kind: "peer", id: from }, urgent: false };
    if (this.receive(arrival) || this.sweptAtTick.get(from) === this.env.ticks) return;
    this.sweep(from);
    this.receive(arrival);
  }

  /** `key` is that of the connection, if a client sent it. */
  onAssign(origin: Origin, signed: Signed, key?: Uint8Array): void {
    if (!this.ordering.assignsSessions) return;
    const good = verifyAssign(this.env, signed);
    if (!good || (key && !equalBytes(key, good.assign.key))) {
      if (origin.kind === "peer") return this.env.reject(origin.id, "bad-assign");
      return this.notify(
        origin.id,
        this.env.crypto.hash(signed.body),
        NoticeCode.NOTICE_CODE_INVALID,
        "malformed or badly signed Assign",
      );
    }
    if (!this.keys.roleOf(this.env.state, good.assign.key)) return;
    if (good.assign.number <= (this.readSession(good.session)?.assignNumber ?? 0)) return;
    const pending = this.assigns.add(good, origin);
    if (pending?.local) this.forwarder.forwardAssign(pending);
  }

  onClosed(connection: number): void {
    for (const request of this.pending.values()) {
      if (request.connection === connection) request.connection = undefined;
    }
  }

  /** Closes the pending requests that a block has answered, and gives the clients that wait for them. */
  onBlock({ answers, assigns }: ExecutedBlock): Waiter[] {
    const waiters: Waiter[] = [];
    for (const [index, answer] of answers.entries()) {
      const request = this.pending.get(answer.id);
      if (!request) continue;
      const { connection, arrival } = request;
      if (connection !== undefined)
        waiters.push({ connection, request: arrival.parsed.digest, index, answer });
      this.close(request);
    }
    if (assigns.length === 0) return waiters;
    for (const assign of assigns) this.assigns.onExecuted(assign);
    const moved = new Set(assigns.map((assign) => assign.session));
    for (const request of this.pending.values())
      if (moved.has(request.session)) this.route(request);
    return waiters;
  }

  /** Looks again at what depended on an instance's leader. */
  onView(handle: InstanceHandle): void {
    if (handle === this.ordering.orderHandle) {
      for (const pending of this.assigns.values())
        if (pending.local) this.forwarder.forwardAssign(pending);
    }
    for (const request of this.pending.values()) {
      if (handle === this.ownHandle || this.forwarder.has(request.arrival.parsed.id))
        this.route(request);
    }
  }

  /** A state transfer skips the blocks that would have closed what is held. Clients ask again. */
  clear(): void {
    for (const request of this.pending.values()) this.close(request);
    for (const pending of this.assigns.values()) this.assigns.remove(pending);
  }

  tick(): void {
    if (this.env.ticks % TICKS_PER_TIMEOUT !== 0) return;
    for (const request of this.pending.values()) {
      const {
        id,
        request: { key },
      } = request.arrival.parsed;
      const stale = this.env.ticks - request.touchedAtTick > FORGET_TICKS;
      const watched = this.forwarder.has(id);
      // No correct leader admits a revoked key's request, so none may be timed for it.
      if (watched ? !this.keys.roleOf(this.env.state, key) : stale && !this.mempool.has(id)) {
        this.close(request);
      }
    }
    for (const pending of this.assigns.values()) {
      if (!this.keys.roleOf(this.env.state, pending.assign.key)) this.assigns.remove(pending);
    }
  }

  /**
   * Drops what a peer forwarded for sessions that belong elsewhere. A client that moves them away
   * could otherwise fill that peer's share, and have this replica blamed for what it then refuses.
   */
  private sweep(peer: number): void {
    this.sweptAtTick.set(peer, this.env.ticks);
    for (const request of this.pending.values()) {
      const { origin, parsed } = request.arrival;
      const idle = request.admittedInView === undefined && !this.forwarder.has(parsed.id);
      if (idle && origin.kind === "peer" && origin.id === peer) this.close(request);
    }
  }

  /** False if there is no room. A request that is already held needs none. */
  private receive(arrival: Arrival): boolean {
    const request = this.pending.get(arrival.parsed.id);
    if (!request) return this.admission.offer(arrival);
    this.touch(request, arrival);
    return true;
  }

  private onChecked(arrival: Arrival, valid: boolean): void {
    const { parsed, origin } = arrival;
    let request = this.pending.get(parsed.id);
    if (request || !valid) this.admission.release(arrival);
    if (!valid) {
      if (origin.kind === "peer") return this.env.reject(origin.id, "bad-request");
      return this.notify(origin.id, parsed.digest, NoticeCode.NOTICE_CODE_INVALID, "bad signature");
    }
    const session = sessionRow(parsed.request);
    request ??= {
      arrival,
      session,
      connection: undefined,
      urgent: false,
      admittedInView: undefined,
      touchedAtTick: 0,
    };
    this.pending.set(parsed.id, request);
    this.touch(request, arrival);
  }

  private touch(request: PendingRequest, { origin, urgent }: Arrival): void {
    if (origin.kind === "client") request.connection = origin.id;
    request.urgent ||= urgent;
    request.touchedAtTick = this.env.ticks;
    this.route(request, origin);
  }

  private route(request: PendingRequest, origin = request.arrival.origin): void {
    const { env, ordering, mempool, forwarder } = this;
    const { parsed } = request.arrival;
    const handle = ordering.handleOf(this.coordinatorOf(request));
    const admitter = ordering.admitterOf(handle);
    if (admitter === env.id && (env.voting || !ordering.assignsSessions)) {
      forwarder.forget(parsed.id);
      const { view } = handle.instance;
      if (request.admittedInView !== view || mempool.has(parsed.id)) mempool.add(parsed, origin);
      request.admittedInView = view;
      return;
    }
    mempool.delete(parsed.id);
    request.admittedInView = undefined;
    const asked = request.connection !== undefined || forwarder.has(parsed.id);
    const moving = this.assigns.of(request.session)?.assign.coordinator;
    const owed = asked && admitter !== undefined && moving === undefined;
    if (owed && (request.urgent || !ordering.assignsSessions)) forwarder.watch(parsed, handle);
    else forwarder.forget(parsed.id);

    if (moving === env.id && this.coordinating) return;
    if (
      request.connection === undefined ||
      (request.urgent && ordering.assignsSessions && handle !== this.ownHandle)
    )
      return;
    const better = admitter !== undefined && admitter !== env.id ? admitter : this.suggest();
    this.notify(
      request.connection,
      parsed.digest,
      NoticeCode.NOTICE_CODE_MOVE,
      "this replica is not the session's coordinator",
      better,
    );
  }

  /** Whether this replica admits requests for the sessions that are assigned to it. */
  get coordinating(): boolean {
    return this.env.voting && this.ordering.admitterOf(this.ownHandle) === this.env.id;
  }

  /** A session that is not in the table belongs to whichever replica its client turns to. */
  private coordinatorOf({ session, urgent, arrival }: PendingRequest): number {
    if (!this.ordering.assignsSessions) return 0;
    const row = this.readSession(session);
    if (row) return row.coordinator;
    return urgent && !this.coordinating ? arrival.parsed.request.coordinator : this.env.id;
  }

  private suggest(): number {
    const { env, ordering } = this;
    for (let step = 1; step < env.replicas; step++) {
      const peer = (env.id + step) % env.replicas;
      if (env.heard(peer) && ordering.admitterOf(ordering.handleOf(peer)) === peer) return peer;
    }
    return (env.id + 1) % env.replicas;
  }

  private readSession(session: string): SessionRow | undefined {
    return readRow(this.env.state, SessionRow, session);
  }

  private close({ arrival }: PendingRequest): void {
    const { id } = arrival.parsed;
    this.pending.delete(id);
    this.mempool.delete(id);
    this.forwarder.forget(id);
    this.admission.release(arrival);
  }

  private notify(
    connection: number,
    request: Uint8Array,
    code: NoticeCode,
    detail: string,
    coordinator = 0,
  ): void {
    this.env.network.reply(connection, {
      body: { $case: "notice", value: { request, code, detail, coordinator } },
    });
  }
}
