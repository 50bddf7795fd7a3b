import { equalBytes, NO_BYTES } from "../../formats/bytes.js";
import { NoticeCode, type Signed, type Submit } from "../../formats/generated/client.js";
import { SessionRow } from "../../formats/generated/state.js";
import type { Lane } from "../consensus/handle.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import type { ExecutedBlock } from "../execution/executor.js";
import type { Ordering } from "../ordering/ordering.js";
import type { Waiter } from "../replies.js";
import type { KeyTable } from "../rules/access.js";
import { type ParsedRequest, parseRequest, verifyAssign } from "../rules/requests.js";
import { readRow, sessionRow } from "../rules/rows.js";
import { type Arrival, Intake, lean } from "./admission.js";
import type { Assigns } from "./assigns.js";
import type { Watcher } from "./forwarder.js";
import type { Mempool, Origin } from "./mempool.js";

/** A properly signed request that this replica holds until it has been executed. */
interface Ticket {
  readonly arrival: Arrival;
  readonly session: string;
  /** The client to answer, if one has asked here. */
  connection: number | undefined;
  urgent: boolean;
  /** The view of this replica's instance in which it went into the mempool. */
  admittedInView: number | undefined;
  touchedAtTick: number;
}

/** A ticket that is neither queued nor watched is dropped once its client has stopped asking. */
const TICKET_TICKS = 10 * TICKS_PER_TIMEOUT;

/** Decides what becomes of each request: admit it here, hold it, forward it, or send it elsewhere. */
export class Desk {
  readonly intake: Intake;
  private readonly tickets = new Map<string, Ticket>();
  private readonly ownLane: Lane;
  private readonly sweptAtTick = new Map<number, number>();

  constructor(
    private readonly env: Env,
    private readonly ordering: Ordering,
    private readonly keys: KeyTable,
    private readonly mempool: Mempool,
    private readonly assigns: Assigns,
    private readonly watcher: Watcher,
  ) {
    this.intake = new Intake(env, (arrival, valid) => this.onChecked(arrival, valid));
    this.ownLane = ordering.laneOf(env.id);
  }

  /** Whether this very signature on the request has been checked here. */
  hasChecked({ id, signed }: ParsedRequest): boolean {
    return equalBytes(this.tickets.get(id)?.arrival.parsed.signed.signature, signed.signature);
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
    if (pending?.local) this.watcher.forwardAssign(pending);
  }

  onClosed(connection: number): void {
    for (const ticket of this.tickets.values()) {
      if (ticket.connection === connection) ticket.connection = undefined;
    }
  }

  /** Closes the tickets that a block has answered, and gives the clients that wait for them. */
  onBlock({ answers, assigns }: ExecutedBlock): Waiter[] {
    const waiters: Waiter[] = [];
    for (const [index, answer] of answers.entries()) {
      const ticket = this.tickets.get(answer.id);
      if (!ticket) continue;
      const { connection, arrival } = ticket;
      if (connection !== undefined)
        waiters.push({ connection, request: arrival.parsed.digest, index, answer });
      this.close(ticket);
    }
    if (assigns.length === 0) return waiters;
    for (const assign of assigns) this.assigns.onExecuted(assign);
    const moved = new Set(assigns.map((assign) => assign.session));
    for (const ticket of this.tickets.values()) if (moved.has(ticket.session)) this.route(ticket);
    return waiters;
  }

  /** Looks again at what depended on an instance's leader. */
  onView(lane: Lane): void {
    if (lane === this.ordering.orderLane) {
      for (const pending of this.assigns.values())
        if (pending.local) this.watcher.forwardAssign(pending);
    }
    for (const ticket of this.tickets.values()) {
      if (lane === this.ownLane || this.watcher.has(ticket.arrival.parsed.id)) this.route(ticket);
    }
  }

  /** A state transfer skips the blocks that would have closed what is held. Clients ask again. */
  clear(): void {
    for (const ticket of this.tickets.values()) this.close(ticket);
    for (const pending of this.assigns.values()) this.assigns.remove(pending);
  }

  tick(): void {
    if (this.env.ticks % TICKS_PER_TIMEOUT !== 0) return;
    for (const ticket of this.tickets.values()) {
      const { id, request } = ticket.arrival.parsed;
      const stale = this.env.ticks - ticket.touchedAtTick > TICKET_TICKS;
      const watched = this.watcher.has(id);
      // No correct leader admits a revoked key's request, so none may be timed for it.
      if (
        watched ? !this.keys.roleOf(this.env.state, request.key) : stale && !this.mempool.has(id)
      ) {
        this.close(ticket);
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
    for (const ticket of this.tickets.values()) {
      const { origin, parsed } = ticket.arrival;
      const idle = ticket.admittedInView === undefined && !this.watcher.has(parsed.id);
      if (idle && origin.kind === "peer" && origin.id === peer) this.close(ticket);
    }
  }

  /** False if there is no room. A request that is already held needs none. */
  private receive(arrival: Arrival): boolean {
    const ticket = this.tickets.get(arrival.parsed.id);
    if (!ticket) return this.intake.offer(arrival);
    this.touch(ticket, arrival);
    return true;
  }

  private onChecked(arrival: Arrival, valid: boolean): void {
    const { parsed, origin } = arrival;
    let ticket = this.tickets.get(parsed.id);
    if (ticket || !valid) this.intake.release(arrival);
    if (!valid) {
      if (origin.kind === "peer") return this.env.reject(origin.id, "bad-request");
      return this.notify(origin.id, parsed.digest, NoticeCode.NOTICE_CODE_INVALID, "bad signature");
    }
    const session = sessionRow(parsed.request);
    ticket ??= {
      arrival,
      session,
      connection: undefined,
      urgent: false,
      admittedInView: undefined,
      touchedAtTick: 0,
    };
    this.tickets.set(parsed.id, ticket);
    this.touch(ticket, arrival);
  }

  private touch(ticket: Ticket, { origin, urgent }: Arrival): void {
    if (origin.kind === "client") ticket.connection = origin.id;
    ticket.urgent ||= urgent;
    ticket.touchedAtTick = this.env.ticks;
    this.route(ticket, origin);
  }

  private route(ticket: Ticket, origin = ticket.arrival.origin): void {
    const { env, ordering, mempool, watcher } = this;
    const { parsed } = ticket.arrival;
    const lane = ordering.laneOf(this.coordinatorOf(ticket));
    const admitter = ordering.admitterOf(lane);
    if (admitter === env.id && (env.voting || !ordering.assignsSessions)) {
      watcher.forget(parsed.id);
      const { view } = lane.instance;
      if (ticket.admittedInView !== view || mempool.has(parsed.id)) mempool.add(parsed, origin);
      ticket.admittedInView = view;
      return;
    }
    mempool.delete(parsed.id);
    ticket.admittedInView = undefined;
    const asked = ticket.connection !== undefined || watcher.has(parsed.id);
    const moving = this.assigns.of(ticket.session)?.assign.coordinator;
    const owed = asked && admitter !== undefined && moving === undefined;
    if (owed && (ticket.urgent || !ordering.assignsSessions)) watcher.watch(parsed, lane);
    else watcher.forget(parsed.id);

    if (moving === env.id && this.coordinating) return;
    if (
      ticket.connection === undefined ||
      (ticket.urgent && ordering.assignsSessions && lane !== this.ownLane)
    )
      return;
    const better = admitter !== undefined && admitter !== env.id ? admitter : this.suggest();
    this.notify(
      ticket.connection,
      parsed.digest,
      NoticeCode.NOTICE_CODE_MOVE,
      "this replica is not the session's coordinator",
      better,
    );
  }

  /** Whether this replica admits requests for the sessions that are assigned to it. */
  get coordinating(): boolean {
    return this.env.voting && this.ordering.admitterOf(this.ownLane) === this.env.id;
  }

  /** A session that is not in the table belongs to whichever replica its client turns to. */
  private coordinatorOf({ session, urgent, arrival }: Ticket): number {
    if (!this.ordering.assignsSessions) return 0;
    const row = this.readSession(session);
    if (row) return row.coordinator;
    return urgent && !this.coordinating ? arrival.parsed.request.coordinator : this.env.id;
  }

  private suggest(): number {
    const { env, ordering } = this;
    for (let step = 1; step < env.replicas; step++) {
      const peer = (env.id + step) % env.replicas;
      if (env.heard(peer) && ordering.admitterOf(ordering.laneOf(peer)) === peer) return peer;
    }
    return (env.id + 1) % env.replicas;
  }

  private readSession(session: string): SessionRow | undefined {
    return readRow(this.env.state, SessionRow, session);
  }

  private close({ arrival }: Ticket): void {
    const { id } = arrival.parsed;
    this.tickets.delete(id);
    this.mempool.delete(id);
    this.watcher.forget(id);
    this.intake.release(arrival);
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
