import { assert, defined } from "../formats/assert.js";
import { copyBytes, equalBytes, NO_BYTES } from "../formats/bytes.js";
import { entryHash, genesisHash, type Point } from "../formats/entry-hash.js";
import type { EntryRecord, MarkRecord } from "../formats/generated/journal.js";
import type { Env } from "./env.js";

/** A payload that is in the journal. */
export interface Stored {
  readonly digest: Uint8Array;
  readonly location: number;
  readonly size: number;
}

/** Where the copies of payloads lie, by the locations of the originals. */
export type Moves = ReadonlyMap<number, number>;

/** Whatever keeps payloads in the journal, and so must follow when they are moved. */
export interface PayloadKeeper {
  stored(): readonly Stored[];
  relocate(moves: Moves): void;
}

export interface ChainEntry extends Stored {
  readonly hash: Uint8Array;
}

/**
 * One instance's durable, hash-linked log: a committed prefix and perhaps a tentative suffix.
 * Payloads stay in the journal.
 */
export class Chain implements PayloadKeeper {
  /** Entries up to here are covered by a snapshot, and gone. */
  base = 0;
  committed = 0;
  private baseHash: Uint8Array;
  private entries: ChainEntry[] = [];

  constructor(
    private readonly env: Env<"crypto" | "journal">,
    private readonly instance: number,
    private readonly changed: () => void,
  ) {
    this.baseHash = genesisHash(env, instance);
  }

  get tip(): number {
    return this.base + this.entries.length;
  }

  at(position: number): ChainEntry | undefined {
    return position > this.base ? this.entries[position - this.base - 1] : undefined;
  }

  hashAt(position: number): Uint8Array | undefined {
    return position === this.base ? this.baseHash : this.at(position)?.hash;
  }

  holds({ position, hash }: Point): boolean {
    return equalBytes(this.hashAt(position), hash);
  }

  /** Writes a payload to the journal without giving it a place. */
  store(payload: Uint8Array, digest = this.env.crypto.hash(payload)): Stored {
    const location = payload.length > 0 ? this.env.journal.appendPayload(payload) : 0;
    return { digest: copyBytes(digest), location, size: payload.length };
  }

  read(stored: Stored): Uint8Array {
    return stored.size > 0 ? this.env.journal.readPayload(stored.location) : NO_BYTES;
  }

  /** Puts an entry at `position`. If another was there, it and all after it are dropped. */
  put(position: number, stored: Stored): ChainEntry {
    const present = this.at(position);
    if (present && equalBytes(present.digest, stored.digest)) return present;
    assert(position > this.committed, "a committed entry is never replaced");
    this.changed();
    return this.record(position, stored);
  }

  /** Drops tentative entries after `position`. */
  truncate(position: number): void {
    const tip = Math.max(position, this.committed);
    if (tip >= this.tip) return;
    this.entries.length = tip - this.base;
    this.mark(NO_BYTES);
  }

  commit(position: number): void {
    if (position <= this.committed) return;
    while (this.committed < position) {
      const { digest } = defined(this.at(this.committed + 1), "an entry to commit");
      const { instance } = this;
      this.env.observe({ kind: "committed", instance, position: ++this.committed, digest });
    }
    this.mark(NO_BYTES);
  }

  /** Forgets entries up to a committed point. Later ones stay if they extend it. */
  rebase(point: Point): void {
    if (point.position > this.base) this.applyBase(point);
    this.mark(this.baseHash);
  }

  stored(): readonly Stored[] {
    return this.entries;
  }

  /** Records the whole chain again, so that it needs none of its earlier records. */
  relocate(moves: Moves): void {
    for (const { digest, location, size } of this.entries.splice(0)) {
      this.record(this.tip + 1, { digest, location: moves.get(location) ?? location, size });
    }
    this.mark(this.baseHash);
  }

  /** The lowest journal location that the chain needs. */
  oldestLocation(): number {
    return this.entries.reduce((oldest, entry) => Math.min(oldest, entry.location), Infinity);
  }

  /** Replays or applies a record. A trimmed journal may begin with one far from the base. */
  applyEntry({ position, previous, digest, location, size }: EntryRecord): ChainEntry {
    if (this.holds({ position: position - 1, hash: previous })) {
      this.entries.length = position - 1 - this.base;
    } else {
      this.entries = [];
      this.base = position - 1;
      this.baseHash = copyBytes(previous);
    }
    const hash = entryHash(this.env.crypto.hash, previous, position, digest);
    const entry = { digest: copyBytes(digest), location, size, hash };
    this.entries.push(entry);
    return entry;
  }

  applyMark({ committed, tip, base, baseHash }: MarkRecord): void {
    // In a trimmed journal the base may so far be a guess, taken from a record that was later
    // dropped.
    if (tip < this.base)
      this.applyBase({ position: 0, hash: genesisHash(this.env, this.instance) });
    if (tip < this.tip) this.entries.length = tip - this.base;
    if (baseHash.length > 0 && base >= this.base)
      this.applyBase({ position: base, hash: baseHash });
    this.committed = committed;
  }

  private record(position: number, stored: Stored): ChainEntry {
    const previous = defined(this.hashAt(position - 1), "the entry before a new one");
    // A no-op has no payload to keep its record from being trimmed, so it points at the record.
    const location = stored.size > 0 ? stored.location : this.env.journal.end();
    const record = { position, previous, digest: stored.digest, location, size: stored.size };
    this.env.journal.append({ instance: this.instance, body: { $case: "entry", value: record } });
    return this.applyEntry(record);
  }

  private applyBase(point: Point): void {
    this.entries = this.holds(point) ? this.entries.slice(point.position - this.base) : [];
    this.base = point.position;
    this.baseHash = copyBytes(point.hash);
    this.committed = Math.max(this.committed, point.position);
  }

  private mark(baseHash: Uint8Array): void {
    const value = { committed: this.committed, tip: this.tip, base: this.base, baseHash };
    this.env.journal.append({ instance: this.instance, body: { $case: "mark", value } });
    this.changed();
  }
}

/** A chain as those see it that only follow it. */
export type ChainReader = Readonly<Pick<Chain, "committed" | "at" | "hashAt" | "read">>;
