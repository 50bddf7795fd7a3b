import { defined } from "../../formats/assert.js";
import { copyBytes, equalBytes, NO_BYTES } from "../../formats/bytes.js";
import type { Point } from "../../formats/entry-hash.js";
import { MIB, PAYLOAD_BYTES_MAX } from "../../formats/limits.js";
import type { Chain } from "../chain.js";
import type { Env } from "../env.js";
import {
  type Delivery,
  type LinkedEntries,
  type Needs,
  satisfies,
  type WantedEntries,
  type WantedPayload,
  wantEntries,
  wantPayload,
} from "./needs.js";
import type { SyncHost } from "./sync-host.js";

/** Walks at once. More than a pipeline, so that each new commit is followed up as it is learned. */
const WALKS_MAX = 16;
/** How far past the commit point payloads are taken. All instances share the bytes. */
const AHEAD_ENTRIES = 4096;
const AHEAD_BYTES = 64 * MIB;

/** The committed entries from the end of the stretch before, up to `end`. */
interface Stretch {
  readonly end: number;
  /** How far back its hashes have been walked, and the digests found, last entry first. */
  reached: Point;
  readonly digests: Uint8Array[];
}

/** An entry whose turn is near. */
interface Upcoming extends WantedPayload {
  payload?: Uint8Array | undefined;
}

/**
 * Brings a chain up to a point that is known to be committed, from peers that may lie. It walks the
 * hashes back from each such point to the one before, while it takes payloads forward. A long gap
 * therefore costs one digest of memory per entry, and no unchecked payload is ever kept.
 */
export class Fetcher implements Needs {
  /** The highest committed point known, while the chain lacks it. */
  private goal: Point | undefined;
  private stretches: Stretch[] = [];
  /** The entries that follow the commit point. */
  private upcoming: Upcoming[] = [];
  private noOp: Uint8Array | undefined;

  constructor(
    private readonly env: Env<"crypto">,
    private readonly chain: Chain,
    private readonly host: Pick<SyncHost, "find" | "changed">,
    private readonly expectedBytes: () => number,
  ) {}

  /** The highest position known to be committed. */
  get certified(): number {
    return Math.max(this.goal?.position ?? 0, this.chain.committed);
  }

  /** Commits up to `point`, now or once fetched. */
  commit(point: Point): void {
    if (point.position <= this.chain.committed) return;
    if (this.chain.holds(point)) return this.chain.commit(point.position);
    if (point.position <= this.certified) return;
    this.goal = { position: point.position, hash: copyBytes(point.hash) };
    this.host.changed();
  }

  /** Commits the next entries for as long as their payloads are at hand. */
  advance(): void {
    const { chain, goal } = this;
    if (!goal) return;
    if (chain.holds(goal)) chain.commit(goal.position);
    let before;
    do {
      before = chain.committed;
      this.forget();
      this.lookAhead();
      this.take();
    } while (chain.committed > before);
    if (goal.position <= chain.committed) this.goal = undefined;
  }

  wantedEntries(): WantedEntries[] {
    const { goal, stretches } = this;
    if (!goal) return [];
    const walks = this.walks();
    const floor = Math.max(stretches.at(-1)?.end ?? 0, this.chain.committed);
    if (goal.position > floor && walks.length < WALKS_MAX) {
      stretches.push({ end: goal.position, reached: goal, digests: [] });
      return this.wantedEntries();
    }
    return walks.map(([, wanted]) => wanted);
  }

  wantedPayloads(): WantedPayload[] {
    const wanted: WantedPayload[] = [];
    let roomBytes = Math.max(AHEAD_BYTES / this.env.replicas, 2 * PAYLOAD_BYTES_MAX);
    // What is held counts wherever it lies, since payloads may be far larger than expected.
    for (const { payload } of this.upcoming) roomBytes -= payload?.length ?? 0;
    const expectedBytes = this.expectedBytes();
    for (const entry of this.upcoming) {
      if (entry.payload || entry.position <= this.chain.committed || this.inChain(entry)) continue;
      if (wanted.length > 0 && (roomBytes -= expectedBytes) < 0) break;
      wanted.push(entry);
    }
    return wanted;
  }

  onEntries(entries: LinkedEntries): void {
    const stretch = this.walks().find(([, wanted]) => satisfies(entries, wanted))?.[0];
    if (!stretch) return;
    stretch.reached = defined(entries.points[0], "the point before some entries");
    stretch.digests.push(...entries.digests.toReversed());
  }

  onPayloads(delivery: Delivery): void {
    for (const entry of this.wantedPayloads() as Upcoming[]) entry.payload = delivery(entry.digest);
  }

  /** The stretches that do not yet reach the one before, and what each needs next. */
  private walks(): [Stretch, WantedEntries][] {
    const walks: [Stretch, WantedEntries][] = [];
    let floor = this.chain.committed;
    for (const stretch of this.stretches) {
      if (stretch.reached.position > floor)
        walks.push([stretch, wantEntries(stretch.reached, floor)]);
      floor = Math.max(floor, stretch.end);
    }
    return walks;
  }

  /** The chain also moves by votes and by snapshots. */
  private forget(): void {
    const { committed } = this.chain;
    if (this.stretches.length === 0) return;
    this.stretches = this.stretches.filter(({ end }) => end > committed);
    this.upcoming = this.upcoming.filter(({ position }) => position > committed);
  }

  private lookAhead(): void {
    const { upcoming } = this;
    let position = this.chain.committed + upcoming.length + 1;
    for (const { end, digests } of this.stretches) {
      for (; position <= end; position++) {
        const digest = digests[end - position];
        if (!digest || upcoming.length === AHEAD_ENTRIES) return;
        upcoming.push(wantPayload(position, digest));
      }
    }
  }

  private take(): void {
    const { chain, env } = this;
    let taken = chain.committed;
    for (const entry of this.upcoming) {
      const { position, digest } = entry;
      const next = position === taken + 1;
      if (!this.inChain(entry)) {
        const noOp = equalBytes(digest, (this.noOp ??= env.crypto.hash(NO_BYTES)));
        entry.payload ??= noOp ? NO_BYTES : this.host.find(position, digest);
        if (!next || !entry.payload) continue;
        chain.put(position, chain.store(entry.payload, digest));
        env.count("entry-fetched");
      }
      if (next) taken++;
    }
    chain.commit(taken);
  }

  private inChain({ position, digest }: Upcoming): boolean {
    return equalBytes(this.chain.at(position)?.digest, digest);
  }
}
