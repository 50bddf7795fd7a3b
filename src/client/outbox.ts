/** What a session sends to replicas, and in which order. `Session` decides when, and to whom. */
import type { ClientMessage, Signed, Submit } from "../formats/generated/client.js";
import type { Calls } from "./calls.js";
import { Doubts } from "./doubts.js";
import type { Pace } from "./pace.js";
import type { Requests } from "./requests.js";
import type { Route } from "./route.js";
import { sendMs } from "./timeouts.js";

type Send = (replica: number, message: ClientMessage) => void;

export const REPORT_QUERY: ClientMessage = { body: { $case: "reportQuery", value: {} } };

function submission(request: Signed, fields?: Partial<Submit>): ClientMessage {
  return { body: { $case: "submit", value: { request, urgent: false, ...fields } } };
}

export class Outbox {
  readonly doubts = new Doubts();
  /** Whether the present replica was sent the report query or Assign that must come first. */
  private greeted = false;
  private sendings = 0;

  constructor(
    private readonly send: Send,
    private readonly route: Route,
    private readonly pace: Pace,
    private readonly calls: Calls,
    private readonly cluster: { readonly replicas: number; readonly assigns: boolean },
  ) {}

  /** The present replica may know nothing of what it was sent. */
  startOver(requests: Requests | undefined): void {
    this.greeted = false;
    for (const flight of requests?.flights ?? []) {
      flight.state = "due";
      flight.sentAtMs = undefined;
    }
  }

  /** Asks the present replica, once, for a height to open the session at. */
  askHeight(): void {
    if (!this.greeted) this.askReport(this.route.current);
    this.greeted = true;
  }

  /** Asks the replicas after the present one too. Up to f in a row may be silent. */
  askAround(count: number): void {
    const { replicas } = this.cluster;
    for (let step = 1; step <= Math.min(count, replicas - 1); step++)
      this.askReport((this.route.current + step) % replicas);
  }

  private askReport(replica: number): void {
    this.send(replica, REPORT_QUERY);
  }

  /**
   * Sends the requests that are due, and packs waiting calls into new ones, as far as the pace allows.
   * A command sent to an evicted session has an unknown outcome, so a `doubtful` one asks first
   * without any.
   */
  transmit(requests: Requests, doubtful: boolean, nowMs: number): void {
    const { route, pace, calls } = this;
    const { flights } = requests;
    this.greet(requests);
    if (doubtful && flights.length === 0) requests.add([]);
    let bytes = 0;
    for (let i = 0; pace.allows(i, bytes); i++) {
      const before = flights[i - 1];
      let flight = flights[i];
      if (!flight) {
        if (doubtful || route.invited || !calls.hasWaiting) return;
        flight = requests.add(calls.take(pace.requestBytes));
      }
      if (flight.state === "retry" && before && before.sentAs < flight.sentAs) return;
      const request = requests.signed(flight);
      bytes += request.body.length;
      if (flight.state === "sent") continue;
      flight.state = "sent";
      flight.sentAs = ++this.sendings;
      flight.sentAtMs ??= nowMs + sendMs(bytes);
      const { doubted } = flight;
      const unchecked = doubted === undefined && this.doubts.takesUnchecked(route.current, nowMs);
      this.send(route.current, submission(request, unchecked ? { unchecked } : { doubted }));
    }
  }

  /** Tells every replica what we wait for, so that they time whoever owes it. */
  alertAll(requests: Requests | undefined, urgent: boolean, nowMs: number): void {
    const { route } = this;
    const [head] = requests?.flights ?? [];
    if (!requests || !head) return;
    const assign = this.assignMessage(requests);
    for (let replica = 0; replica < this.cluster.replicas; replica++) {
      if (!route.usable(replica, nowMs)) continue;
      if (assign && (urgent || replica !== route.current)) this.send(replica, assign);
      if (urgent) this.send(replica, submission(requests.signed(head), { urgent }));
    }
  }

  /** Sends the request that lets the replicas drop the session's results. */
  sayFarewell(requests: Requests): void {
    this.greet(requests);
    this.send(this.route.current, submission(requests.farewell()));
    // Its answer shows that the request was read, and needs no quorum.
    this.askReport(this.route.current);
  }

  private greet(requests: Requests): void {
    const assign = this.greeted ? undefined : this.assignMessage(requests);
    if (assign) this.send(this.route.current, assign);
    this.greeted = true;
  }

  /** Brings the session's Assign up to date with the route, and gives it as a message. */
  private assignMessage(requests: Requests): ClientMessage | undefined {
    const { current } = this.route;
    if (this.cluster.assigns && requests.coordinator !== current) requests.moveTo(current);
    return requests.assign && { body: { $case: "assign", value: requests.assign } };
  }
}
