/**
 * Decides where a session goes and when, from its failures, the replicas' offers and their distances.
 * `Session` tells it what has happened, and sends its requests again after each move.
 */
import type { ClientMessage, Report } from "../formats/generated/client.js";
import { Alternatives } from "./alternatives.js";
import { Crowd } from "./crowd.js";
import { Nearness } from "./nearness.js";
import { REPORT_QUERY } from "./outbox.js";
import { Route } from "./route.js";
import type { Scout } from "./scout.js";
import { Survey } from "./survey.js";

export interface GuideConfig {
  readonly replicas: number;
  readonly faults: number;
  /** Whether requests belong to a coordinator. Otherwise they go to the primary, however far. */
  readonly assigns: boolean;
  readonly home: number;
  readonly ticket?: number | undefined;
}

export interface GuidePorts {
  /** Connects if need be. A failure comes back later through `onClosed`, or as silence. */
  send(replica: number, message: ClientMessage): void;
  /** The connection is not needed for now. Closing it raises no event. */
  hangUp?(replica: number): void;
  /** Many sessions may share one. Without it, a session knows no distances. */
  readonly scout?: Scout | undefined;
}

const OFFER_QUERY: ClientMessage = { body: { $case: "reportQuery", value: { offer: true } } };

export class Guide {
  readonly route: Route;
  readonly crowd = new Crowd();
  readonly alternatives: Alternatives;
  private readonly survey: Survey;
  private readonly nearness: Nearness | undefined;

  /** `alerted` tells whether the other replicas have been told of the present wait. */
  constructor(
    private readonly config: GuideConfig,
    private readonly ports: GuidePorts,
    private readonly alerted: () => boolean,
    nowMs: number,
  ) {
    const { replicas, faults, assigns, home, ticket } = config;
    const route = (this.route = new Route(replicas, faults, home));
    this.survey = new Survey(replicas, faults, {
      mayDial: (count, atMs) => ports.scout?.dials.take(atMs, count) ?? true,
      ask: (replica) => ports.send(replica, OFFER_QUERY),
      release: (replica) => this.release(replica),
    });
    const alternatives = new Alternatives(replicas, this.survey, this.crowd, (id, atMs) =>
      route.usable(id, atMs),
    );
    this.alternatives = alternatives;
    const wasSlow = (id: number, atMs: number): boolean => alternatives.wasSlow(id, atMs);
    if (assigns && ports.scout)
      this.nearness = new Nearness(ports.scout, route, ticket, wasSlow, nowMs);
  }

  isGood(replica: number, nowMs: number): boolean {
    return this.route.usable(replica, nowMs) && !this.alternatives.wasSlow(replica, nowMs);
  }

  /** Whether a replica other than the present one was asked for a height to open the session at. */
  mayOpenAt(replica: number, nowMs: number): boolean {
    const asked = this.alerted() || this.nearness?.rivals.has(replica) === true;
    return asked && this.route.usable(replica, nowMs);
  }

  /** While the session has not opened, asks near replicas too. Gives the time to be called again. */
  hasten(nowMs: number): number {
    const rival = this.nearness?.rival(nowMs);
    if (rival !== undefined) this.ports.send(rival, REPORT_QUERY);
    return this.nearness?.pollAtMs(nowMs) ?? Infinity;
  }

  /** `first` was the present replica until now. `luck` is a random byte. */
  onOpened(first: number, luck: number): void {
    const { nearness } = this;
    this.crowd.place = luck / 256;
    if (!nearness) return;
    if (nearness.rivals.size > 0)
      for (const loser of [first, ...nearness.rivals]) this.release(loser);
    nearness.onOpened(luck);
  }

  onReport(from: number, report: Report, nowMs: number): void {
    this.survey.onReport(from, report, nowMs);
    this.route.onReport(from, report.coordinating, nowMs);
  }

  /** The replica to fail over to, if distances tell. */
  nearestGood(nowMs: number): number | undefined {
    return this.nearness?.nearestGood(nowMs);
  }

  leave(nowMs: number, hint?: number): void {
    this.route.leave(nowMs, hint);
    this.alternatives.onMoved();
  }

  /** Goes to the replica that has invited the client. Nothing may be in flight. */
  follow(nowMs: number): void {
    const left = this.route.current;
    this.route.follow(nowMs);
    this.alternatives.onMoved();
    if (this.nearness) this.release(left);
  }

  /** Asks, now and then, a replica that the client would rather be at whether it coordinates. */
  seekInvitation(nowMs: number): void {
    const { route, ports } = this;
    const { home } = route;
    if (!this.config.assigns) return;
    const refuge = this.nearness?.review(nowMs);
    if (refuge !== undefined) ports.send(refuge, REPORT_QUERY);
    if (route.current === home.replica || !home.isDue(nowMs)) return;
    if (this.nearness?.homeIsFar || this.alternatives.wasSlow(home.replica, nowMs)) return;
    home.onAsked(nowMs);
    ports.send(home.replica, REPORT_QUERY);
  }

  private release(replica: number): void {
    // One that was alerted may yet bring the answer.
    if (replica !== this.route.current && !this.alerted()) this.ports.hangUp?.(replica);
  }
}
