/**
 * A client as a state machine with no I/O of its own: it packs calls into requests, checks replies,
 * retries, and moves between replicas. `connect` and the simulator drive the same code.
 *
 * It retries only while a call is unanswered. A request whose calls have all timed out is kept and
 * sent again ahead of the next call, so an abandoned command never runs after a later one. For the
 * same reason it drops its requests only on proof that none of their commands can run any more.
 */
import type { Clock } from "../core/ports.js";
import { kindOf, type ProofChecker } from "../formats/block-proof.js";
import type { ProofKind } from "../formats/proof-kind.js";
import { NO_BYTES } from "../formats/bytes.js";
import {
  type ClientMessage,
  type Notice,
  NoticeCode,
  Outcome,
  type Reply,
  type Report,
  type ServerMessage,
  Target,
} from "../formats/generated/client.js";
import { COMMAND_BYTES_MAX, COUNT_MAX, KIB, MIB } from "../formats/limits.js";
import { type Protocol, PROTOCOLS, sizesOf } from "../formats/protocols.js";
import { checkReply, type ProvedReply } from "../formats/proved-reply.js";
import type { Domain } from "../formats/signed-bytes.js";
import { Alarm, LATE_MS } from "./alarm.js";
import { checkSize } from "./arguments.js";
import { type Call, Calls, type Done } from "./calls.js";
import { type DestinyError, type ErrorCode, NotRunError } from "./errors.js";
import { Guide, type GuidePorts } from "./guide.js";
import { timeoutReason, toldBusy, toldToRetry } from "./holdups.js";
import { Outbox } from "./outbox.js";
import { Pace } from "./pace.js";
import { type Flight, Requests, type RequestSigner } from "./requests.js";
import type { Refusal, Route } from "./route.js";
import { Timeouts } from "./timeouts.js";

export interface SessionConfig {
  readonly domain: Domain;
  readonly protocol: Protocol;
  readonly replicas: number;
  /** The client's public key. */
  readonly key: Uint8Array;
  /** The replica to use whenever it coordinates. */
  readonly home: number;
  /** Lets a `scout` find a nearer home. Clients count their tickets up, and `home` is this modulo N. */
  readonly ticket?: number | undefined;
  /** The kind to ask for, if the cluster can give it. By default "threshold". */
  readonly proof?: ProofKind | undefined;
  /** Unanswered calls may hold this much memory. */
  readonly queueBytesMax?: number | undefined;
}

export interface SessionPorts extends GuidePorts, RequestSigner, ProofChecker {
  /** No delay asked of it is longer than some seconds. */
  readonly clock: Clock;
  /** NONCE_BYTES bytes that this key has never used. */
  nonce(): Uint8Array;
}

const QUEUE_BYTES_MAX = 256 * MIB;
/** After this long without an answer the session may have been evicted. */
const IDLE_MS = 5000;
/** How often a client that waits looks at how long it has. */
const REVIEW_MS = 400;
/** Results below this take less room than the block that would release them. */
const CLOSE_RELEASE_BYTES = KIB;
/** How long `close` waits for the replica to read its last request: one far round trip. */
const CLOSE_MS = 500;
/** A client that pauses may go on soon, so it spends a request only on larger results. */
const PAUSE_RELEASE_BYTES = 64 * KIB;
const PAUSE_MS = 1000;
/** With each silence, a session that is not open yet tries this many times more replicas at once. */
const FAN_OUT = 3;
const UNAUTHORIZED: Refusal = {
  code: "unauthorized",
  message: "The cluster does not know this key, or has revoked it; ask an admin to add one",
};

export class Session {
  private readonly calls: Calls;
  private readonly route: Route;
  private readonly guide: Guide;
  private readonly timeouts = new Timeouts();
  private readonly pace = new Pace();
  private readonly outbox: Outbox;
  private readonly alarm: Alarm;
  /** Whether requests belong to a coordinator. Otherwise they all go to the primary. */
  private readonly assigns: boolean;
  private readonly proof: ProofKind;
  /** Undefined until a replica has reported a height to open the session at. */
  private requests: Requests | undefined;
  private answeredAtMs = -Infinity;
  /** How many replicas in a row have reported that they do not coordinate. */
  private declined = 0;
  /** Stands in for a call until the session is open. */
  private warming: Call | undefined;
  private flushing = false;
  private closed = false;
  /** Ends the wait of `close`. */
  private parted: (() => void) | undefined;

  constructor(
    private readonly config: SessionConfig,
    private readonly ports: SessionPorts,
  ) {
    const { protocol, replicas, home, ticket, queueBytesMax = QUEUE_BYTES_MAX } = config;
    this.proof = config.proof === "listed" && ports.listedSigners > 0 ? "listed" : "threshold";
    this.calls = new Calls(queueBytesMax);
    const { faults } = sizesOf(protocol, replicas);
    this.assigns = PROTOCOLS[protocol].ordering === "dqbft";
    const cluster = { replicas, faults, assigns: this.assigns, home, ticket };
    this.guide = new Guide(cluster, ports, () => this.timeouts.alerted, ports.clock.nowMs());
    this.route = this.guide.route;
    this.alarm = new Alarm(ports.clock, (nowMs, late) => this.wake(nowMs, late));
    const send = (replica: number, message: ClientMessage): void => ports.send(replica, message);
    this.outbox = new Outbox(send, this.route, this.pace, this.calls, cluster);
  }

  /** The replica that requests go to. */
  get replica(): number {
    return this.route.current;
  }

  /**
   * Calls `done` once, later. Throws NotRunError if the call is refused outright. The command must
   * not be modified afterwards. `timeoutMs` may be Infinity.
   */
  submit(
    command: Uint8Array,
    timeoutMs: number,
    done: Done,
    target: Target = Target.TARGET_APPLICATION,
  ): Call {
    if (this.closed) throw new NotRunError("closed", "The client is closed; connect again");
    checkSize("command", command.length, COMMAND_BYTES_MAX);
    const deadlineMs = this.ports.clock.nowMs() + timeoutMs;
    const call: Call = { command, target, deadlineMs, sent: false, done };
    if (!this.calls.add(call)) {
      throw new NotRunError("busy", "The client's queue is full; wait for earlier calls to end");
    }
    this.flushSoon();
    return call;
  }

  /** Opens the session ahead of the first call, which must not have been made yet. */
  warmUp(timeoutMs: number, onFailure: (error: DestinyError) => void): void {
    this.warming = this.submit(NO_BYTES, timeoutMs, (error) => onFailure(error as DestinyError));
  }

  abort(call: Call, cause?: unknown): void {
    this.calls.fail(call, "aborted", "The call was aborted", { cause });
    this.flushSoon();
  }

  /**
   * Rejects the unanswered calls, and lets the replicas drop the session's results. Calls `done`
   * once the connections are no longer needed, which is within CLOSE_MS.
   */
  close(done: () => void = () => {}): void {
    const { requests, ports, route } = this;
    this.closed = true;
    this.failAll("closed", "The client was closed");
    this.requests = undefined;
    const awaited = requests?.flights.some(({ calls }) => calls.length > 0);
    if (!requests || !(awaited || requests.storedBytes >= CLOSE_RELEASE_BYTES)) return done();
    this.outbox.sayFarewell(requests);
    this.parted = done;
    ports.clock.after(CLOSE_MS, () => this.part(route.current));
  }

  onMessage(from: number, { body }: ServerMessage): void {
    if (this.closed) return body?.$case === "report" ? this.part(from) : undefined;
    if (body?.$case === "reply") this.onReply(from, body.value);
    else if (body?.$case === "notice") this.onNotice(from, body.value);
    else if (body?.$case === "report") this.onReport(from, body.value);
    this.flushSoon();
  }

  /** The connection ended, could not be made, or was refused. */
  onClosed(replica: number, refusal?: Refusal): void {
    if (this.closed) return this.part(replica);
    const nowMs = this.ports.clock.nowMs();
    if (!refusal) this.route.failed(replica, nowMs);
    else if (this.route.refused(replica, nowMs)) return this.giveUp(refusal);
    if (replica !== this.route.current) return;
    if (this.calls.count === 0) return this.outbox.startOver(this.requests);
    this.failOver(nowMs);
    // If it led the ordering as well, the others replace it only once they all wait for something.
    if (!refusal) this.outbox.alertAll(this.requests, !this.assigns, nowMs);
    this.flushSoon();
  }

  private part(replica: number): void {
    const { parted } = this;
    if (replica !== this.route.current) return;
    this.parted = undefined;
    parted?.();
  }

  private onReport(from: number, report: Report): void {
    const { route, guide } = this;
    const nowMs = this.ports.clock.nowMs();
    const first = route.current;
    guide.onReport(from, report, nowMs);
    if (from === first && guide.alternatives.offerMs === undefined)
      this.timeouts.toldToExpect(report.latencyUs / 1000);
    if (this.requests || this.calls.count === 0) return;
    if (from !== first) {
      const willing = !this.assigns || report.coordinating;
      if (!willing || !guide.mayOpenAt(from, nowMs)) return;
      this.leave(nowMs, from);
    }
    if (this.assigns && !report.coordinating && ++this.declined < this.config.replicas) {
      route.failed(from, nowMs);
      return this.failOver(nowMs);
    }
    if (!this.assigns && route.usable(report.primary, nowMs)) route.current = report.primary;
    // A false height does no harm: the empty first request is answered with a true one.
    this.open(Math.min(report.height, COUNT_MAX - 1), first);
  }

  private onNotice(from: number, { request, code, detail, coordinator, budget }: Notice): void {
    const flight = this.requests?.find(request);
    const nowMs = this.ports.clock.nowMs();
    if (code === NoticeCode.NOTICE_CODE_UNAUTHORIZED) {
      return this.onClosed(from, UNAUTHORIZED);
    }
    if (from !== this.route.current || flight?.state !== "sent") return;
    if (code === NoticeCode.NOTICE_CODE_INVALID) {
      const message = `The replicas call the request invalid: ${JSON.stringify(detail.slice(0, 200))}`;
      this.onClosed(from, { code: "invalid", message });
    } else if (code === NoticeCode.NOTICE_CODE_BUSY) {
      flight.state = "due";
      flight.holdup = toldBusy(from, budget, nowMs);
      this.timeouts.toldBusy(nowMs);
      this.pace.toldBusy(nowMs);
    } else if (this.assigns || (coordinator !== from && this.guide.isGood(coordinator, nowMs))) {
      // A backup forwards requests, so it is left only for a primary that has not just failed us.
      this.route.failed(from, nowMs);
      this.failOver(nowMs, coordinator);
    }
  }

  private onReply(from: number, reply: Reply): void {
    const { requests } = this;
    const flight = requests?.find(reply.request);
    if (!requests || !flight) return;
    if (!reply.proof || kindOf(reply.proof) !== this.proof) return this.onClosed(from);
    const proved = checkReply(
      this.ports,
      this.config.domain,
      flight.header,
      flight.commands,
      reply,
    );
    if (!proved && reply.unchecked)
      return this.onBadProof(from, requests, flight, reply.proof.height);
    if (!proved) return this.onClosed(from);
    switch (proved.outcome) {
      case Outcome.OUTCOME_RAN:
        return this.onRan(from, requests, flight, proved);
      case Outcome.OUTCOME_RETRY:
        if (!requests.isNewestForm(flight, reply.request)) return;
        return this.onRetry(requests, flight, proved.proof.height);
      case Outcome.OUTCOME_EXPIRED: {
        const lost = requests.flights.flatMap(({ calls }) => calls);
        this.open(proved.proof.height + 1);
        for (const call of lost) this.calls.fail(call, "expired", "The client's session expired");
        return;
      }
      case Outcome.OUTCOME_UNAUTHORIZED:
        // Commands are sent only once the key was known, and a revoked key stays revoked.
        this.giveUp(UNAUTHORIZED);
        this.requests = undefined;
        return;
      case Outcome.OUTCOME_RELEASED:
        // We release only what was answered, so this is not about a request that we await.
        return;
    }
  }

  /**
   * Asks again, for a checked proof. The wait starts afresh only with a pardon, so a replica that
   * goes on sending bad proofs is left as if it were silent.
   */
  private onBadProof(from: number, requests: Requests, flight: Flight, height: number): void {
    if (from !== this.route.current || flight.state !== "sent") return;
    const nowMs = this.ports.clock.nowMs();
    const pardoned = this.outbox.doubts.pardons(from, nowMs);
    if (pardoned) {
      this.timeouts.rest();
      for (const waiting of requests.flights)
        waiting.sentAtMs &&= Math.max(waiting.sentAtMs, nowMs);
    }
    if (flight.doubted !== undefined) return;
    flight.doubted = height;
    flight.state = "due";
  }

  private onRetry(requests: Requests, flight: Flight, height: number): void {
    if (height <= flight.retryHeight) return;
    // The first may only mean that it overtook the request before it.
    if (flight === requests.flights[0] && flight.retryHeight >= 0) {
      const nowMs = this.ports.clock.nowMs();
      flight.holdup = toldToRetry(nowMs);
      this.pace.toldToRetry(nowMs);
    } else this.pace.slowDown();
    flight.retryHeight = height;
    flight.state = "retry";
    flight.signed = undefined;
  }

  private onRan(from: number, requests: Requests, flight: Flight, reply: ProvedReply): void {
    const nowMs = this.ports.clock.nowMs();
    if (flight === requests.flights[0]) this.timeouts.progressed(nowMs);
    if (flight.state === "sent")
      this.guide.alternatives.answered(this.route.current, this.waitedMs(flight, nowMs));
    this.answeredAtMs = nowMs;
    this.guide.crowd.onAnswer(reply.path, requests.flights.length);
    if (this.warming) this.calls.end(this.warming);
    this.route.served(from, nowMs);
    this.pace.answered(flight.signed?.body.length ?? 0, nowMs);
    requests.settle(flight, reply.results);
    reply.results.forEach((result, index) => {
      const failed = reply.failed.has(index);
      this.calls.end(flight.calls[index] as Call, { result, failed, reply, index });
    });
  }

  private open(openedAt: number, first = this.route.current): void {
    const { ports, config } = this;
    const name = { key: config.key, nonce: ports.nonce(), openedAt };
    this.guide.onOpened(first, name.nonce[0] ?? 0);
    this.requests = new Requests(ports, config.domain, name, this.route.current, this.proof);
    this.answeredAtMs = -Infinity;
    this.declined = 0;
  }

  /**
   * Ends the calls, and keeps their requests: those who refuse may be liars, or behind, and one of
   * them may yet propose what it was sent. Later calls stay unsent until an answer comes.
   */
  private giveUp({ code, message }: Refusal): void {
    this.outbox.startOver(this.requests);
    this.answeredAtMs = -Infinity;
    this.failAll(code, message);
  }

  private failAll(code: ErrorCode, reason: string): void {
    const calls = this.sentCalls().concat(this.calls.unsent());
    this.timeouts.rest();
    for (const call of calls) this.calls.fail(call, code, reason);
  }

  /** Those that have not ended. */
  private sentCalls(): Call[] {
    const sent: Call[] = [];
    for (const { calls } of this.requests?.flights ?? [])
      for (const call of calls) if (call.done) sent.push(call);
    return sent;
  }

  /** A hint counts only if no good replica's distance is known. */
  private failOver(nowMs: number, hint?: number): void {
    this.leave(nowMs, this.guide.nearestGood(nowMs) ?? hint);
  }

  private leave(nowMs: number, to?: number): void {
    this.guide.leave(nowMs, to);
    this.pace.holdUntilMs = this.route.avoidUntilMs(this.route.current);
    this.outbox.startOver(this.requests);
  }

  /** How long the present replica has had a request, less the time that its bytes may take. */
  private waitedMs(flight: Flight | undefined, nowMs: number): number {
    return flight?.sentAtMs === undefined ? 0 : nowMs - flight.sentAtMs;
  }

  /** Leaves a replica that the others would beat. */
  private compare(nowMs: number): void {
    const { route, alternatives } = this.guide;
    const flights = this.requests?.flights ?? [];
    const oldestMs = this.waitedMs(flights[0], nowMs);
    alternatives.bytes = flights.reduce((sum, { signed }) => sum + (signed?.body.length ?? 0), 0);
    const better = alternatives.review(route.current, oldestMs, nowMs);
    if (better !== undefined) this.leave(nowMs, better);
  }

  private flushSoon(): void {
    if (this.flushing || this.closed) return;
    this.flushing = true;
    this.ports.clock.after(0, () => {
      this.flushing = false;
      this.flush();
    });
  }

  private flush(): void {
    const nowMs = this.ports.clock.nowMs();
    if (this.calls.count === 0) return this.rest(nowMs);
    this.timeouts.wait(nowMs);
    this.compare(nowMs);
    if (nowMs >= this.pace.holdUntilMs) {
      if (this.requests) this.transmit(this.requests, nowMs);
      else this.outbox.askHeight();
    }
    const holdMs = this.pace.holdUntilMs > nowMs ? this.pace.holdUntilMs : Infinity;
    const stallAtMs = Math.max(this.stallAtMs(), nowMs + LATE_MS / 2);
    const reviewAtMs = Math.min(
      nowMs + REVIEW_MS,
      this.requests ? Infinity : this.guide.hasten(nowMs),
    );
    this.alarm.set(Math.min(holdMs, stallAtMs, this.calls.deadlineMs, reviewAtMs), nowMs);
  }

  /** Acknowledges large results after a pause. If that is lost, the next call or `close` does. */
  private rest(nowMs: number): void {
    const { requests } = this;
    this.timeouts.rest();
    if (requests?.flights.length !== 0 || requests.storedBytes < PAUSE_RELEASE_BYTES) return;
    const dueAtMs = this.answeredAtMs + PAUSE_MS;
    if (nowMs < dueAtMs) return this.alarm.set(dueAtMs, nowMs);
    requests.add([]);
    this.transmit(requests, nowMs);
  }

  private transmit(requests: Requests, nowMs: number): void {
    const { guide, outbox } = this;
    if (this.route.invited && requests.flights.length === 0) {
      guide.follow(nowMs);
      outbox.startOver(requests);
    }
    guide.seekInvitation(nowMs);
    outbox.transmit(requests, nowMs - this.answeredAtMs > IDLE_MS, nowMs);
  }

  private stallAtMs(): number {
    return this.timeouts.stallAtMs(
      this.requests?.flights[0]?.signed?.body.length ?? 0,
      this.guide.alternatives.offerMs,
    );
  }

  private wake(nowMs: number, late: boolean): void {
    if (nowMs >= this.calls.deadlineMs) {
      const held = this.requests?.flights.find(({ holdup }) => holdup);
      this.calls.expire(this.sentCalls(), nowMs, timeoutReason(held?.holdup, nowMs));
    }
    if (this.calls.count > 0) this.timeouts.wait(nowMs);
    if (this.calls.count > 0 && nowMs >= this.stallAtMs() && !late) {
      const silent = this.route.current;
      this.timeouts.stalled(nowMs);
      this.failOver(nowMs, this.guide.alternatives.onSilence(silent, nowMs));
      if (this.requests) this.outbox.alertAll(this.requests, true, nowMs);
      else this.outbox.askAround(FAN_OUT ** this.timeouts.stalls - 1);
      this.route.failed(silent, nowMs, this.timeouts.silenceMs());
    }
    this.flush();
  }
}
