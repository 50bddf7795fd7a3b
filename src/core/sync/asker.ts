import type { Env } from "../env.js";
import { Alarm } from "./alarm.js";
import { ANSWER_BYTES_MIN, PAYLOADS_BYTES_ENOUGH } from "./limits.js";
import type { Query, Source } from "./source.js";
import type { Sources, Waiter } from "./sources.js";

// In timeouts.
/** For this long, a peer that lacked something counts as so many times slower. */
const LACK_REMEMBERED = 2;
const LACK_COST = 4;
/** The pause after every peer has lacked a piece. It doubles. */
const REST_MIN = 1 / 50;
const REST_MAX = 1 / 2;
/** Of f + 1 peers that owe a piece one is correct, but its link may have failed one way. */
const SURPLUS_AFTER = 4;

/** Something that any peer may have, and that can be checked by a hash. */
export interface Piece {
  readonly key: string;
  /** A peer that probably has it, where most may not. */
  readonly holder?: number | undefined;
}

/** What sets one kind of piece apart. */
export interface Errand<P extends Piece> {
  readonly piecesPerQuery: number;
  /** How many queries of this kind one peer is given at once, if that is fewer than in all. */
  readonly queriesPerPeer?: number;
  expectedBytes(piece: P): number;
  /** The answer may stop once it has `bytesEnough`. */
  send(to: number, pieces: P[], bytesEnough: number): void;
  /** Has `ask` called again, once the input at hand is in. */
  wake(): void;
}

/** The hunt for some pieces that were first asked for together. */
class Search {
  /** Peers that have answered without them in this round. */
  readonly lacking = new Set<number>();
  restMs = 0;
  restsUntilMs = 0;

  constructor(private asked: Query[] = []) {}

  /** Those that are still outstanding, oldest first. */
  get queries(): Query[] {
    return (this.asked = this.asked.filter((query) => query.source.queries.has(query)));
  }
}

interface Flight<P> {
  readonly search: Search;
  readonly pieces: readonly P[];
  readonly bytesEnough: number;
}

/**
 * The one way to ask, wait, hedge and move on.
 *
 * Pieces go to the peers that should deliver them first, as many as their windows hold. Another peer
 * is asked too once the first is late by its own record, or has taken longer than the other would
 * be given. So no peer sets a wait, except to shorten it. A peer is never asked again while its
 * answer may be on its way, and seldom do more than f + 1 owe one piece.
 */
export class Asker<P extends Piece> implements Waiter {
  private readonly searches = new Map<string, Search>();
  /** Oldest first. */
  private readonly flights = new Map<Query, Flight<P>>();
  private readonly lackedAtMs = new Map<number, number>();
  private readonly alarm: Alarm;

  constructor(
    private readonly env: Env<"clock">,
    private readonly sources: Sources,
    private readonly errand: Errand<P>,
  ) {
    this.alarm = new Alarm(env.clock, () => errand.wake());
  }

  wake(): void {
    this.errand.wake();
  }

  /** When a peer last lacked a piece, or -Infinity. */
  lackedAt(peer: number): number {
    return this.lackedAtMs.get(peer) ?? -Infinity;
  }

  /** Sends whatever queries are due. `wanted` is all that is wanted now, the most urgent first. */
  ask(wanted: readonly P[]): void {
    if (wanted.length + this.searches.size + this.flights.size === 0) return;
    for (const [query, { search }] of this.flights) {
      if (!query.source.queries.has(query)) this.land(query, search, false);
    }
    const sought = new Map<Search, P[]>();
    const fresh: P[] = [];
    for (const piece of wanted) {
      const search = this.searches.get(piece.key);
      if (!search) fresh.push(piece);
      else if (!sought.get(search)?.push(piece)) sought.set(search, [piece]);
    }
    for (const [key, search] of this.searches) {
      if (!sought.has(search) && search.queries.length === 0) this.searches.delete(key);
    }
    if (wanted.length === 0) return;
    const available = this.sources.available();
    for (const [search, pieces] of sought) this.pursue(search, pieces, available);
    this.begin(fresh, available);
    this.sources.waiting.add(this);
  }

  /**
   * Takes note of an answer. `bytesOf` gives the size of a piece that it brings, 0 for one that the
   * peer says it lacks, and otherwise undefined. False if it answers no query.
   */
  onAnswer(from: number, bytesOf: (piece: P) => number | undefined): boolean {
    for (const [query, { search, pieces, bytesEnough }] of this.flights) {
      if (query.source.id !== from) continue;
      const sizes = pieces.map(bytesOf);
      if (sizes.every((size) => size === undefined)) continue;
      const bytes = sizes.reduce<number>((sum, size) => sum + (size ?? 0), 0);
      const served = sizes.every(Boolean) || bytes >= Math.min(bytesEnough, ANSWER_BYTES_MIN);
      this.land(query, search, served);
      if (served) this.finish(query, search, pieces);
      // Those that wait for room get it first.
      this.sources.waiting.delete(this);
      this.sources.onAnswer(query, bytes);
      return true;
    }
    return false;
  }

  private land(query: Query, search: Search, served: boolean): void {
    this.flights.delete(query);
    if (served) return;
    search.lacking.add(query.source.id);
    this.lackedAtMs.set(query.source.id, this.env.clock.nowMs());
  }

  /** What an answer had no room for is asked for afresh. Peers that it overtook have wasted time. */
  private finish(answered: Query, search: Search, pieces: readonly P[]): void {
    for (const { key } of pieces) if (this.searches.get(key) === search) this.searches.delete(key);
    for (const { source, sentMs, late } of search.queries) {
      if (!late && sentMs < answered.sentMs)
        source.penalise(answered.sentMs - sentMs, this.env.clock.nowMs());
    }
  }

  private begin(fresh: readonly P[], available: Source[]): void {
    for (let next = 0, first; (first = fresh[next]);) {
      const source = this.choose(available, first, this.errand.expectedBytes(first));
      if (!source) return;
      const search = new Search();
      const pieces = this.send(
        source,
        search,
        fresh.slice(next, next + this.errand.piecesPerQuery),
      );
      next += pieces.length;
      this.pursue(search, pieces, available);
    }
  }

  private pursue(search: Search, pieces: readonly P[], available: Source[]): void {
    const { env, errand } = this;
    const nowMs = env.clock.nowMs();
    if (nowMs < search.restsUntilMs) return this.alarm.setFor(search.restsUntilMs);
    const owing = search.queries.filter(({ source }) => env.heard(source.id));
    const surplus = owing.length - env.faults;
    const sinceMs = nowMs - (owing.at(-1)?.sentMs ?? 0);
    if (surplus > 0 && sinceMs < SURPLUS_AFTER ** surplus * env.tuning.timeoutMs) return;
    let others = available.filter(
      (source) => !search.lacking.has(source.id) && !owing.some((q) => q.source === source),
    );
    const awaited = owing.filter(({ late }) => !late);
    if (others.length === 0) return awaited.length === 0 ? this.rest(search) : undefined;

    const bytes = pieces.reduce((sum, piece) => sum + errand.expectedBytes(piece), 0);
    // Perhaps only one peer has it, so the more have lacked it, the more are asked at once.
    const last = awaited.length > search.lacking.size >> 1 ? awaited.at(-1) : undefined;
    if (last) {
      const turnMs = (source: Source): number => last.sentMs + source.turnMs(bytes);
      const turns = others.map(turnMs).filter((atMs) => atMs > nowMs && atMs < last.dueMs);
      this.alarm.setFor(Math.min(...turns));
      others = others.filter((source) => turnMs(source) <= nowMs);
    }
    const source = this.choose(others, pieces[0], bytes);
    if (!source) return;
    const sent = this.send(source, search, pieces);
    if (sent.length < pieces.length) this.split(search, pieces.slice(sent.length));
    this.pursue(search, sent, available);
  }

  /** Pieces that the next peer has no room for go on by themselves, with what is known of them. */
  private split({ lacking, queries }: Search, pieces: readonly P[]): void {
    const rest = new Search(queries.slice(0, -1));
    for (const peer of lacking) rest.lacking.add(peer);
    for (const { key } of pieces) this.searches.set(key, rest);
    this.errand.wake();
  }

  private rest(search: Search): void {
    if (search.lacking.size === 0) return;
    const { clock, tuning } = this.env;
    const restMs = Math.max(2 * search.restMs, REST_MIN * tuning.timeoutMs);
    // A round asks every peer, so a large cluster rests longer.
    const restMsMax = REST_MAX * tuning.timeoutMs * Math.max(1, search.lacking.size / 8);
    search.restMs = Math.min(restMs, restMsMax);
    search.restsUntilMs = clock.nowMs() + search.restMs;
    search.lacking.clear();
    this.alarm.setFor(search.restsUntilMs);
  }

  private choose(among: Source[], first: P | undefined, bytes: number): Source | undefined {
    if (among.length === 0) return undefined;
    const { clock, tuning } = this.env;
    const sinceMs = clock.nowMs() - LACK_REMEMBERED * tuning.timeoutMs;
    const costOf = ({ id }: Source): number =>
      this.lackedAt(id) > sinceMs ? LACK_COST : id === first?.holder ? 0 : 1;
    const { queriesPerPeer = Infinity } = this.errand;
    const flying = (source: Source): number =>
      [...source.queries].filter((query) => this.flights.has(query)).length;
    const free = among.filter((s) => s.queries.size < queriesPerPeer || flying(s) < queriesPerPeer);
    return this.sources.choose(free, bytes, costOf);
  }

  /** Asks for as many of the pieces as fill half the peer's window, and gives those. */
  private send(source: Source, search: Search, offered: readonly P[]): P[] {
    const bytesEnough = Math.ceil(Math.min(source.windowBytes / 2, PAYLOADS_BYTES_ENOUGH));
    const pieces: P[] = [];
    let bytes = 0;
    for (const piece of offered) {
      if (bytes >= bytesEnough) break;
      bytes += this.errand.expectedBytes(piece);
      pieces.push(piece);
      this.searches.set(piece.key, search);
    }
    const query = this.sources.open(source, Math.ceil(bytes));
    search.queries.push(query);
    // Pieces that are somewhat larger than expected should still come in one answer.
    this.flights.set(query, { search, pieces, bytesEnough: 2 * bytesEnough });
    this.errand.send(source.id, pieces, 2 * bytesEnough);
    return pieces;
  }
}
