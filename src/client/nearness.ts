/** One client's choices by distance: its home, where it fails over to, and whom else it asks at first. */
import { isAsNear, rankOf } from "./distances.js";
import type { Route } from "./route.js";
import type { Scout } from "./scout.js";

// These are guesses.
/** A session that has not opened by now is not at a near replica that works. */
const OPENING_MS = 50;
/** The round trips of TCP, TLS, the greeting and the report. */
const OPENING_TRIPS = 4;
const RIVALS_MAX = 3;
const POLL_MS = 10;
/** A client that opened promptly and ends before this measures nothing. */
const BRIEF_MS = 1000;
const REVIEW_MS = 500;
/** How long a refuge has to say that it coordinates. */
const ANSWER_MS = 2000;

export class Nearness {
  /** The replicas that were asked to open the session, besides the present one. */
  readonly rivals = new Set<number>();
  /** The home is only where the client happened to start, and others are nearer. */
  homeIsFar = false;
  /** Shuffles its order among equals. */
  private seed: number;
  private askedAtMs: number;
  private reviewAtMs: number;

  /** `ticket` is undefined if the user chose the home. */
  constructor(
    private readonly scout: Scout,
    private readonly route: Route,
    private readonly ticket: number | undefined,
    private readonly wasSlow: (replica: number, nowMs: number) => boolean,
    private readonly bornAtMs: number,
  ) {
    this.seed = ticket ?? 0;
    this.askedAtMs = bornAtMs;
    this.reviewAtMs = bornAtMs + BRIEF_MS;
    const home = ticket === undefined ? undefined : this.pick(scout.homes());
    if (home === undefined) return;
    route.home.turnTo((route.current = home));
    if (scout.distances.isDown(home)) route.current = this.nearestGood(bornAtMs) ?? home;
  }

  /**
   * The nearest replica that has not failed the client lately. None is tried twice without an answer
   * in between, so near liars cannot pass the client round among themselves.
   */
  nearestGood(nowMs: number): number | undefined {
    const { scout, route } = this;
    return this.pick(
      scout.distances.nearest((id) => id !== route.current && this.isGood(id, nowMs)),
    );
  }

  /** When to call `rival` next, while the session has not opened. */
  pollAtMs(nowMs: number): number {
    if (this.ticket === undefined || this.rivals.size >= RIVALS_MAX) return Infinity;
    const { bornAtMs } = this;
    return Math.max(bornAtMs + OPENING_MS, nowMs + Math.max(POLL_MS, (nowMs - bornAtMs) / 8));
  }

  /** One more replica to ask for a height, if those that were asked have had the time that it needs. */
  rival(nowMs: number): number | undefined {
    const { scout, route, rivals } = this;
    const waitedMs = nowMs - this.askedAtMs - OPENING_MS;
    if (this.pollAtMs(nowMs) === Infinity || waitedMs < 0) return undefined;
    scout.refresh();
    const isNew = (id: number): boolean => id !== route.current && !rivals.has(id);
    const rival = this.pick(scout.distances.nearest((id) => isNew(id) && this.isGood(id, nowMs)));
    if (rival === undefined || waitedMs < OPENING_TRIPS * scout.distances.ms(rival))
      return undefined;
    if (!scout.dials.take(nowMs)) return undefined;
    rivals.add(rival);
    this.askedAtMs = nowMs;
    return rival;
  }

  onOpened(luck: number): void {
    this.rivals.clear();
    this.seed = this.ticket ?? luck;
  }

  /** Keeps the home up to date. Gives a refuge to ask, if the client is away and could be nearer. */
  review(nowMs: number): number | undefined {
    const { scout, route } = this;
    if (nowMs < this.reviewAtMs || route.invited) return undefined;
    this.reviewAtMs = nowMs + REVIEW_MS;
    if (this.ticket === undefined && route.current === route.home.replica) return undefined;
    scout.refresh();
    if (this.ticket !== undefined) this.reviewHome(nowMs);
    return route.current === route.home.replica ? undefined : this.refuge(nowMs);
  }

  private reviewHome(nowMs: number): void {
    const { scout, route } = this;
    const { distances } = scout;
    const { home } = route;
    const homes = scout.homes();
    const best = this.pick(homes) ?? home.replica;
    // Noise is a reason to stay, but none to leave for a replica that has never seemed as near.
    const worthy =
      !homes.includes(home.replica) || isAsNear(distances.ms(best), distances.ms(home.replica));
    if (best !== home.replica && worthy && (best === route.current || scout.dials.take(nowMs)))
      home.turnTo(best);
    const nearest = distances.nearest();
    this.homeIsFar = nearest.length > 0 && !nearest.includes(home.replica);
  }

  private refuge(nowMs: number): number | undefined {
    const { scout, route } = this;
    const { refuge, current, home } = route;
    if (refuge.askedAtMs !== undefined) {
      if (nowMs - refuge.askedAtMs < ANSWER_MS) return undefined;
      route.failed(refuge.replica, nowMs);
      refuge.forget();
    }
    if (!refuge.isDue(nowMs) || scout.homes().length === 0) return undefined;
    const nearest = scout.distances.nearest(
      (id) => id === current || (id !== home.replica && this.isGood(id, nowMs)),
    );
    const better = nearest.includes(current) ? undefined : this.pick(nearest);
    if (better === undefined || !scout.dials.take(nowMs)) return undefined;
    refuge.turnTo(better);
    refuge.onAsked(nowMs);
    return better;
  }

  private isGood(replica: number, nowMs: number): boolean {
    const { scout, route } = this;
    if (scout.distances.isDown(replica) || this.wasSlow(replica, nowMs)) return false;
    return route.trusts(replica, nowMs);
  }

  /**
   * Each client has its own order among equals, which begins with the replica that its ticket names.
   * So they share the clients, and few move when one joins the nearest or drops out.
   */
  private pick(equals: readonly number[]): number | undefined {
    const { ticket, seed, route } = this;
    const own = ticket === undefined ? -1 : ticket % route.replicas;
    if (equals.includes(own)) return own;
    let [first] = equals;
    for (const id of equals) if (rankOf(seed, id) < rankOf(seed, first as number)) first = id;
    return first;
  }
}
