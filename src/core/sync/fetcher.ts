import { defined } from "../../formats/assert.js";
import { copyBytes, equalBytes, HASH_BYTES, NO_BYTES, toKey } from "../../formats/bytes.js";
import { entryHash, type Point } from "../../formats/entry-hash.js";
import type { ChainEntries, Payloads } from "../../formats/generated/peer.js";
import { PAYLOAD_BYTES_MAX } from "../../formats/limits.js";
import type { Chain } from "../chain.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import { nextPeer } from "./next-peer.js";
import type { SyncHost } from "./sync-host.js";

export const ENTRIES_PER_QUERY = 1024;
export const PAYLOADS_PER_QUERY = 256;
/** An answer stops after the payload that reaches this. */
export const PAYLOADS_BYTES_ENOUGH = PAYLOAD_BYTES_MAX / 2;

/** The ticks after which a query goes to the next peer. Grows while nobody answers. */
const TIMEOUT_TICKS_MIN = 3;
const TIMEOUT_TICKS_MAX = 2 * TICKS_PER_TIMEOUT;

/**
 * How long a payload that its leader may be sending is waited for. On a slow link the news of a
 * slot arrives well before its payload, and asking for a second copy only slows the first.
 */
export const PAYLOAD_WAIT_TICKS = TICKS_PER_TIMEOUT / 2;

/** Checks a peer's entries against the hash that they must end with. Gives each entry's point. */
export function verifyEntries(
  env: Env<"crypto">,
  entries: ChainEntries,
  end: Point,
): Point[] | undefined {
  const { position, previous, digests } = entries;
  if (position !== end.position || previous.length !== HASH_BYTES) return undefined;
  if (digests.length === 0 || digests.length > Math.min(position, ENTRIES_PER_QUERY))
    return undefined;
  let point: Point = { position: position - digests.length, hash: copyBytes(previous) };
  const points = [point];
  for (const digest of digests) {
    const next = point.position + 1;
    point = { position: next, hash: entryHash(env.crypto.hash, point.hash, next, digest) };
    points.push(point);
  }
  return equalBytes(point.hash, end.hash) ? points : undefined;
}

/**
 * Brings a chain up to a point that is known to be committed, from peers that may lie. It walks the
 * hashes back from that point, and then takes payloads forward, checking each as it arrives. A long
 * gap therefore costs 32 bytes of memory per entry, and no unchecked payload is ever kept.
 */
export class Fetcher {
  /** The highest committed point known. */
  private goal: Point | undefined;
  /** Digests of the entries after `reached`, last entry first. */
  private digests: Uint8Array[] = [];
  private reached: Point | undefined;
  private source = 0;
  private waitedTicks = 0;
  private timeoutTicks = TIMEOUT_TICKS_MIN;
  private asked = false;
  /** The commit point at the last tick. */
  private committed = 0;
  /** Payloads to ask for at once. It follows the link's speed, so that answers do not clog it. */
  private window = 2;

  constructor(
    private readonly env: Env<"crypto">,
    private readonly chain: Chain,
    private readonly host: SyncHost,
  ) {}

  /** The highest position known to be committed. */
  get certified(): number {
    return Math.max(this.goal?.position ?? 0, this.chain.committed);
  }

  /** Commits up to `point`, now or once fetched. `source` probably holds the entries. */
  commit(point: Point, source: number): void {
    if (point.position <= this.chain.committed) return;
    if (this.chain.holds(point)) return this.chain.commit(point.position);
    if (point.position <= this.certified) return;
    if (this.goal === undefined) this.source = source;
    this.goal = { position: point.position, hash: copyBytes(point.hash) };
    this.host.changed();
  }

  /** Asks at once if a fetch is under way. A new one first waits for what may be in flight. */
  advance(): void {
    if (this.goal === undefined) return;
    if (this.chain.holds(this.goal)) this.chain.commit(this.goal.position);
    this.takeAtHand();
    if (this.goal.position <= this.chain.committed) this.finish();
    else if (this.reached && !this.asked) this.ask(this.reached);
  }

  tick(): void {
    if (this.goal === undefined) return;
    this.waitedTicks++;
    if (this.reached === undefined) {
      const { committed } = this.chain;
      const near = this.goal.position - committed <= this.env.rules.pipelineDepth;
      const inFlight = near && this.env.heard(this.host.presentLeader);
      if (inFlight && committed > this.committed) this.waitedTicks = 1;
      this.committed = committed;
      if (this.waitedTicks < (inFlight ? PAYLOAD_WAIT_TICKS : TIMEOUT_TICKS_MIN)) return;
      this.reached = this.goal;
    } else if (this.waitedTicks >= this.timeoutTicks) {
      this.timeoutTicks = Math.min(this.timeoutTicks + 2, TIMEOUT_TICKS_MAX);
      this.source = nextPeer(this.env, this.source);
      this.asked = false;
    }
    this.advance();
  }

  onEntries(from: number, entries: ChainEntries): void {
    const { digests, position } = entries;
    const whole =
      digests.length === ENTRIES_PER_QUERY || position - digests.length <= this.chain.committed;
    // Each answer voids those in flight, so a liar that sent one entry at a time would set the pace.
    if (this.linked() || !(whole || from === this.source)) return;
    const points = this.reached && verifyEntries(this.env, entries, this.reached);
    if (!points) return;
    this.reached = points[0];
    this.digests.push(...digests.map(copyBytes).reverse());
    this.answered(whole);
  }

  onPayloads({ payloads }: Payloads, digests: readonly Uint8Array[]): void {
    const received = new Map(digests.map((digest, i) => [toKey(digest), payloads[i]]));
    const taken = this.take((_, digest) => received.get(toKey(digest)));
    if (taken === 0) return;
    const bytes = payloads.slice(0, taken).reduce((sum, payload) => sum + payload.length, 0);
    const full = payloads.length >= this.window || bytes >= PAYLOADS_BYTES_ENOUGH;
    const window = this.waitedTicks <= 1 ? this.window * 2 : this.window >>> 1;
    this.window = Math.max(1, Math.min(window, PAYLOADS_PER_QUERY));
    this.answered(full);
  }

  /** A source that answers slowly or in part is left, so that a liar cannot set the pace. */
  private answered(fully: boolean): void {
    if (!fully || this.waitedTicks > 1) this.source = nextPeer(this.env, this.source);
    this.asked = false;
    this.host.changed();
  }

  private linked(): boolean {
    return this.reached !== undefined && this.reached.position <= this.chain.committed;
  }

  private takeAtHand(): void {
    const empty = this.reached && this.env.crypto.hash(NO_BYTES);
    this.take((position, digest) =>
      equalBytes(digest, empty) ? NO_BYTES : this.host.find(position, digest),
    );
  }

  /** Commits the next entries for as long as their payloads can be had. */
  private take(lookUp: (position: number, digest: Uint8Array) => Uint8Array | undefined): number {
    const { chain, digests } = this;
    if (!this.reached || !this.linked()) return 0;
    const end = this.reached.position + digests.length;
    let position = chain.committed;
    let taken = 0;
    while (position < end) {
      const digest = defined(digests[end - position - 1], "a fetched digest");
      if (!equalBytes(chain.at(position + 1)?.digest, digest)) {
        const payload = lookUp(position + 1, digest);
        if (!payload) break;
        chain.put(position + 1, chain.store(payload, digest));
        this.env.count("entry-fetched");
        taken++;
      }
      position++;
    }
    chain.commit(position);
    if (position >= end) {
      this.digests = [];
      this.reached = this.goal && this.goal.position > position ? this.goal : undefined;
      this.asked = false;
    }
    return taken;
  }

  private ask(reached: Point): void {
    const { committed } = this.chain;
    if (this.source === this.env.id) this.source = nextPeer(this.env, this.source);
    this.waitedTicks = 0;
    this.asked = true;
    if (!this.linked()) {
      const count = Math.min(reached.position - committed, ENTRIES_PER_QUERY);
      return this.host.send(this.source, { $case: "entriesQuery", value: { count, ...reached } });
    }
    const left = reached.position + this.digests.length - committed;
    const digests = this.digests.slice(Math.max(0, left - this.window), left).reverse();
    const positions = digests.map((_, i) => committed + 1 + i);
    this.host.send(this.source, { $case: "payloadsQuery", value: { positions, digests } });
  }

  private finish(): void {
    this.goal = this.reached = undefined;
    this.digests = [];
    this.waitedTicks = 0;
    this.timeoutTicks = TIMEOUT_TICKS_MIN;
    this.asked = false;
  }
}
