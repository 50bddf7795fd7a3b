import { NoticeCode } from "../../formats/generated/client.js";
import type { SessionRow } from "../../formats/generated/state.js";
import type { InstanceHandle } from "../consensus/instance.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import type { Ordering } from "../ordering/ordering.js";
import type { BlockResult } from "../rules/block-result.js";
import type { GoodAssign } from "../rules/requests.js";
import type { Assigns } from "./assigns.js";
import type { Forwarder } from "./forwarder.js";
import type { Mempool, Origin } from "./mempool.js";
import { notify } from "./notices.js";
import type { PendingRequest, PendingRequests } from "./pending-requests.js";
import type { Arrival } from "./queue-space.js";

/** A request that is neither queued nor forwarded is dropped once its client has stopped asking. */
const FORGET_TICKS = 10 * TICKS_PER_TIMEOUT;

/**
 * Decides what becomes of each request: queue it here, hold it, forward it, or send it elsewhere.
 */
export class RequestRouter {
  private readonly ownHandle: InstanceHandle;

  constructor(
    private readonly env: Env<"network" | "state">,
    private readonly ordering: Ordering,
    private readonly pending: PendingRequests,
    private readonly mempool: Mempool,
    private readonly assigns: Assigns,
    private readonly forwarder: Forwarder,
  ) {
    this.ownHandle = ordering.handleOf(env.id);
  }

  /** Whether this replica admits requests for the sessions that are assigned to it. */
  get coordinating(): boolean {
    return this.env.voting && this.ordering.admitterOf(this.ownHandle) === this.env.id;
  }

  get takesAssigns(): boolean {
    return this.ordering.assignsSessions;
  }

  /** A pending request has arrived, for the first time or again. */
  onRequest(request: PendingRequest, { origin, urgent }: Arrival): void {
    if (origin.kind === "client") request.connection = origin.id;
    request.urgent ||= urgent;
    request.touchedAtTick = this.env.ticks;
    this.route(request, origin);
  }

  onAssign(good: GoodAssign, origin: Origin): void {
    if (good.assign.number <= (this.readSession(good.session)?.assignNumber ?? 0)) return;
    const pending = this.assigns.add(good, origin);
    if (pending?.local) this.forwarder.forwardAssign(pending);
  }

  /** Lets go of what a block has answered, and follows the sessions that it has moved. */
  onBlock({ answers, assigns }: BlockResult): void {
    for (const { id } of answers) {
      const request = this.pending.get(id);
      if (request) this.close(request);
    }
    if (assigns.length === 0) return;
    for (const assign of assigns) this.assigns.onExecuted(assign);
    const moved = new Set(assigns.map((assign) => assign.session));
    for (const request of this.pending.values()) {
      if (moved.has(request.session)) this.route(request);
    }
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
  }

  /** A state transfer skips the blocks that would have closed what is held. Clients ask again. */
  clear(): void {
    for (const request of this.pending.values()) this.close(request);
    for (const assign of this.assigns.values()) this.assigns.remove(assign);
  }

  tick(): void {
    const { blockRules, state, ticks } = this.env;
    if (ticks % TICKS_PER_TIMEOUT !== 0) return;
    const isRevoked = ({ key }: { key: Uint8Array }): boolean => !blockRules.roleOf(state, key);
    for (const request of this.pending.values()) {
      const { parsed } = request.arrival;
      // No correct leader admits a revoked key's request, so none may be timed for it.
      const useless = this.forwarder.has(parsed.id)
        ? isRevoked(parsed.request)
        : ticks - request.touchedAtTick > FORGET_TICKS && !this.mempool.has(parsed.id);
      if (useless) this.close(request);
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
    const { connection, urgent } = request;
    const asked = connection !== undefined || forwarder.has(parsed.id);
    const moving = this.assigns.of(request.session)?.assign.coordinator;
    const owed = asked && admitter !== undefined && moving === undefined;
    if (owed && (urgent || !ordering.assignsSessions)) forwarder.add(parsed, handle);
    else forwarder.forget(parsed.id);

    if (connection === undefined || (moving === env.id && this.coordinating)) return;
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
    return this.env.blockRules.readSession(this.env.state, session);
  }

  private close(request: PendingRequest): void {
    const { id } = request.arrival.parsed;
    this.pending.delete(request);
    this.mempool.delete(id);
    this.forwarder.forget(id);
  }
}
