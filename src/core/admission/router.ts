import { Budget, NoticeCode } from "../../formats/generated/client.js";
import type { SessionRow } from "../../formats/generated/state.js";
import type { InstanceHandle } from "../consensus/instance.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import type { Ordering } from "../ordering/ordering.js";
import type { BlockResult } from "../rules/block-result.js";
import type { GoodAssign } from "../rules/requests.js";
import type { Assigns } from "./assigns.js";
import type { Backlog } from "./backlog.js";
import { CostAccounts } from "./cost-accounts.js";
import type { Forwarder } from "./forwarder.js";
import type { Mempool, Origin } from "./mempool.js";
import { notify, notifyBusy } from "./notices.js";
import type { PendingRequest, PendingRequests } from "./pending-requests.js";
import type { Arrival } from "./queue-space.js";
import type { Standing } from "./shares.js";
import { Throttle } from "./throttle.js";

/** A request that is neither queued nor forwarded is dropped once its client has stopped asking. */
const FORGET_TICKS = 10 * TICKS_PER_TIMEOUT;
/** How long a session's new coordinator waits for the Assign to be executed. */
const MOVE_TICKS = TICKS_PER_TIMEOUT / 2;

/**
 * Decides what becomes of each request: queue it here, hold it, forward it, or send it elsewhere.
 */
export class RequestRouter {
  private readonly ownHandle: InstanceHandle;
  private readonly accounts: CostAccounts;
  private readonly throttle: Throttle;
  /** The requests that wait for their session to move here, and since which tick. */
  private readonly arriving = new Map<PendingRequest, number>();

  constructor(
    private readonly env: Env<"network" | "state">,
    private readonly ordering: Ordering,
    private readonly pending: PendingRequests,
    private readonly mempool: Mempool,
    private readonly assigns: Assigns,
    private readonly forwarder: Forwarder,
    private readonly backlog: Backlog,
  ) {
    this.ownHandle = ordering.handleOf(env.id);
    this.accounts = new CostAccounts(env);
    this.throttle = new Throttle(this.accounts);
  }

  /** Whether this replica admits requests for the sessions that are assigned to it. */
  get coordinating(): boolean {
    return this.env.voting && this.ordering.admitterOf(this.ownHandle) === this.env.id;
  }

  get takesAssigns(): boolean {
    return this.ordering.assignsSessions;
  }

  /** A pending request has arrived, for the first time or again. */
  onRequest(request: PendingRequest, { origin, urgent, unchecked }: Arrival): void {
    if (origin.kind === "client") request.connection = origin.id;
    if (origin.kind === "client" && !unchecked) request.wantsChecked = true;
    request.urgent ||= urgent;
    this.accounts.onActive(request.key);
    request.touchedAtTick = this.env.ticks;
    this.route(request, origin);
    if (origin.kind === "client") this.tellIfHeld(request);
  }

  /** Whether this replica is the one to propose the request. */
  admits(request: PendingRequest): boolean {
    const { ordering } = this;
    return ordering.admitterOf(ordering.handleOf(this.coordinatorOf(request))) === this.env.id;
  }

  standingOf(arrival: Arrival): Standing {
    const { id } = arrival.parsed;
    const request = this.pending.get(id);
    if (request?.arrival !== arrival) return "due";
    const forwarded = this.forwarder.has(id);
    // A faulty peer must not push out, by filling its own space, what a client has asked for here.
    if (arrival.origin.kind === "peer" && (forwarded || request.connection !== undefined))
      return "fixed";
    if (forwarded || this.mempool.has(id)) return "due";
    return request.admittedInView === undefined ? "idle" : "fixed";
  }

  onAssign(good: GoodAssign, origin: Origin): void {
    if (good.assign.number <= (this.readSession(good.session)?.assignNumber ?? 0)) return;
    const pending = this.assigns.add(good, origin);
    if (pending?.local) this.forwarder.forwardAssign(pending);
  }

  /** Lets go of what a block has answered, charges for it, and follows the sessions that it moved. */
  onBlock(block: BlockResult): void {
    for (const { id } of block.answers) {
      const request = this.pending.get(id);
      if (request) this.close(request, true);
    }
    this.backlog.measure();
    this.accounts.onBlock(block);
    this.throttle.recall((request) => this.withdraw(request));
    this.followMoves(block.assigns);
    for (const request of this.throttle.due()) this.route(request);
  }

  /** Looks again at what depended on an instance's leader. */
  onView(handle: InstanceHandle): void {
    const { forwarder } = this;
    if (handle === this.ordering.orderHandle) {
      for (const assign of this.assigns.values()) if (assign.local) forwarder.forwardAssign(assign);
    }
    for (const request of this.pending.values()) {
      if (handle === this.ownHandle || forwarder.has(request.arrival.parsed.id))
        this.route(request);
    }
    forwarder.onView(handle);
  }

  /** A state transfer skips the blocks that would have closed what is held. Clients ask again. */
  clear(): void {
    for (const request of this.pending.values()) this.close(request);
    for (const assign of this.assigns.values()) this.assigns.remove(assign);
  }

  tick(): void {
    const { blockRules, state, ticks } = this.env;
    this.backlog.measure();
    this.accounts.tick();
    for (const request of this.throttle.due()) this.route(request);
    this.overtakeMoves();
    if (ticks % TICKS_PER_TIMEOUT !== 0) return;
    const isRevoked = ({ key }: { key: Uint8Array }): boolean => !blockRules.roleOf(state, key);
    for (const request of this.pending.values()) {
      const { parsed } = request.arrival;
      // No correct leader admits a revoked key's request, so none may be timed for it.
      const useless = this.forwarder.has(parsed.id)
        ? isRevoked(parsed.request)
        : ticks - request.touchedAtTick > FORGET_TICKS && !this.mempool.has(parsed.id);
      if (useless) this.close(request);
      else if (ticks - request.touchedAtTick >= TICKS_PER_TIMEOUT) this.tellIfHeld(request);
    }
    for (const pending of this.assigns.values()) {
      if (isRevoked(pending.assign)) this.assigns.remove(pending);
    }
  }

  /**
   * Drops what a peer forwarded for sessions that belong elsewhere. A client that moves them away
   * could otherwise fill that peer's share, and have this replica blamed for what it then refuses.
   */
  sweep(peer: number): void {
    for (const request of this.pending.values()) {
      const { origin, parsed } = request.arrival;
      const idle = request.admittedInView === undefined && !this.forwarder.has(parsed.id);
      if (idle && origin.kind === "peer" && origin.id === peer) this.close(request);
    }
  }

  close(request: PendingRequest, served = false): void {
    const { id } = request.arrival.parsed;
    this.pending.delete(request, served);
    this.mempool.delete(id);
    this.backlog.delete(request.arrival.parsed, served);
    this.forwarder.forget(id);
    this.throttle.forget(request);
    this.arriving.delete(request);
  }

  private followMoves(assigns: readonly GoodAssign[]): void {
    if (assigns.length === 0) return;
    for (const assign of assigns) this.assigns.onExecuted(assign);
    const moved = new Set(assigns.map((assign) => assign.session));
    for (const request of this.pending.values()) {
      if (moved.has(request.session)) this.route(request);
    }
  }

  /**
   * A request runs once whoever proposes it. So a session whose Assign is late is served here all
   * the same, and a primary gains nothing by holding it back or by choosing an older one.
   */
  private overtakeMoves(): void {
    for (const [request, sinceTick] of this.arriving) {
      const move = this.assigns.of(request.session);
      if (move && !move.overdue && this.env.ticks - sinceTick < MOVE_TICKS) continue;
      if (move) move.overdue = true;
      this.route(request);
    }
  }

  /** Takes a request back from the mempool or the forwarder, unless a peer is timing us for it. */
  private withdraw(request: PendingRequest): boolean {
    const { mempool, forwarder } = this;
    const { parsed, origin } = request.arrival;
    const queued = mempool.has(parsed.id) && origin.kind === "client";
    if (!queued && !forwarder.has(parsed.id)) return false;
    mempool.delete(parsed.id);
    this.backlog.delete(parsed);
    forwarder.forget(parsed.id);
    request.admittedInView = undefined;
    return true;
  }

  private tellIfHeld(request: PendingRequest): void {
    const { connection, arrival } = request;
    if (connection === undefined || !this.throttle.holdsForCost(request)) return;
    notifyBusy(this.env, connection, arrival.parsed.digest, Budget.BUDGET_EXECUTION);
  }

  /** A peer forwards only what its own throttle has passed, and times us, so that never waits. */
  private admit(request: PendingRequest, view: number, origin: Origin): void {
    const { mempool, throttle } = this;
    const { arrival } = request;
    this.forwarder.forget(arrival.parsed.id);
    this.arriving.delete(request);
    if (origin.kind === "peer" || arrival.origin.kind === "peer") throttle.forget(request);
    else if (throttle.passes(request)) this.backlog.add(arrival.parsed);
    else return;
    if (request.admittedInView !== view || mempool.has(arrival.parsed.id))
      mempool.add(arrival.parsed, origin);
    request.admittedInView = view;
  }

  private route(request: PendingRequest, origin = request.arrival.origin): void {
    const { env, ordering, mempool, forwarder, throttle, arriving } = this;
    const { parsed } = request.arrival;
    const handle = ordering.handleOf(this.coordinatorOf(request));
    const admitter = ordering.admitterOf(handle);
    if (admitter === env.id && (env.voting || !ordering.assignsSessions))
      return this.admit(request, handle.instance.view, origin);
    mempool.delete(parsed.id);
    this.backlog.delete(parsed);
    request.admittedInView = undefined;
    const { connection, urgent } = request;
    // Under a single primary, a backup passes on a request that it wants the others to time too.
    const witnessed = origin.kind === "peer" && !ordering.assignsSessions;
    const asked = connection !== undefined || witnessed || forwarder.has(parsed.id);
    const moving = this.assigns.of(request.session)?.assign.coordinator;
    const owed = asked && admitter !== undefined && moving === undefined;
    const pursued = owed && (urgent || !ordering.assignsSessions);
    if (!pursued) throttle.forget(request);
    // The leader would be timed for a request that it has every right to hold.
    if (pursued && throttle.passes(request)) forwarder.add(parsed, handle, origin.kind, urgent);
    else forwarder.forget(parsed.id);

    if (moving === env.id && this.coordinating) {
      arriving.set(request, arriving.get(request) ?? env.ticks);
      return;
    }
    arriving.delete(request);
    if (connection === undefined) return;
    if (urgent && ordering.assignsSessions && handle !== this.ownHandle) return;
    notify(env, connection, {
      request: parsed.digest,
      code: NoticeCode.NOTICE_CODE_MOVE,
      detail: "this replica is not the session's coordinator",
      coordinator: admitter !== undefined && admitter !== env.id ? admitter : this.suggest(),
    });
  }

  /** A session that is not in the table belongs to whichever replica its client turns to. */
  private coordinatorOf({ session, urgent, arrival }: PendingRequest): number {
    if (!this.ordering.assignsSessions) return 0;
    const move = this.assigns.of(session);
    if (move?.overdue && move.assign.coordinator === this.env.id) return this.env.id;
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

  private readSession(session: string): Readonly<SessionRow> | undefined {
    return this.env.blockRules.readSession(this.env.state, session);
  }
}
