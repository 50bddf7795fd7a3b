import { assert } from "../../formats/assert.js";
import { copyBytes } from "../../formats/bytes.js";
import { Changes } from "./changes.js";
import type { Constants } from "./constants.js";
import { Meter } from "./meter.js";
import {
  APPLICATION_PREFIX,
  applicationKey,
  prefixEnd,
  type Range,
  type Row,
  type RowReader,
} from "./rows.js";

export type Writes = Map<string, Uint8Array | undefined>;

/** What the write set held for a key before a write. */
interface Undo {
  readonly key: string;
  readonly held: boolean;
  readonly before: Uint8Array | undefined;
}

export interface Page {
  readonly rows: Row[];
  /** Where the next page starts. */
  readonly next: string | undefined;
}

/** One block's writes, on top of the state store. The command in hand can be undone. */
export class WriteSet {
  /** The last value of each row, in the order first written, but for those that are in `changes`. */
  readonly writes: Writes = new Map();
  /** Counts every use of the state, the engine's own included, and even what is undone. */
  readonly meter = new Meter();
  /** An upper bound on the memory that the block's writes and results hold. */
  bytes = 0;
  /** The application's writes, if the version keeps each of them. */
  readonly changes: Changes | undefined;
  readonly unmetered: RowReader = { get: (key) => this.read(key) };
  private inCommand = false;
  /** For the command in hand. */
  private readonly undo: Undo[] = [];
  private countBefore = 0;
  private bytesBefore = 0;

  constructor(
    private readonly constants: Constants,
    private readonly state: RowReader,
  ) {
    this.changes = constants.stateLog && new Changes();
  }

  /** What it gives is good until the next write. */
  get(key: string): Uint8Array | undefined {
    const value = this.read(key);
    this.meter.read(key.length + (value?.length ?? 0));
    return value;
  }

  /** Keeps the value. */
  set(key: string, value: Uint8Array | undefined): void {
    if (this.inCommand) {
      const before = this.writes.get(key);
      this.undo.push({ key, held: before !== undefined || this.writes.has(key), before });
    }
    this.writes.set(key, value);
    this.count(key.length + (value?.length ?? 0));
  }

  /** A write of the application, under a key of its own. Both are copied. */
  change(key: Uint8Array, value: Uint8Array | undefined): void {
    if (!this.changes) return this.set(applicationKey(key), value && Buffer.from(value));
    this.changes.add(key, value);
    this.count(APPLICATION_PREFIX.length + key.length + (value?.length ?? 0));
  }

  /** `writes`, and after them the last of `changes` to each row. */
  allWrites(): Writes {
    const all = new Map(this.writes);
    const changed = this.changes?.between(APPLICATION_PREFIX, prefixEnd(APPLICATION_PREFIX)) ?? [];
    for (const [key, { isRow, value }] of changed)
      all.set(key, isRow ? copyBytes(value) : undefined);
    return all;
  }

  /** What has been written since `begin`. */
  get commandBytes(): number {
    return this.bytes - this.bytesBefore;
  }

  begin(): void {
    this.inCommand = true;
    if (this.undo.length > 0) this.undo.length = 0;
    this.countBefore = this.changes?.count ?? 0;
    this.bytesBefore = this.bytes;
  }

  commit(): void {
    this.inCommand = false;
  }

  rollBack(): void {
    assert(this.inCommand, "only a command in hand is undone");
    for (const { key, held, before } of this.undo.reverse()) {
      if (held) this.writes.set(key, before);
      else this.writes.delete(key);
    }
    this.changes?.truncate(this.countBefore);
    this.inCommand = false;
    this.bytes = this.bytesBefore;
  }

  /** Lays these writes over what the state store gave for a range. */
  merge(range: Range, stored: readonly Row[], more: boolean): Page {
    const last = stored.at(-1);
    const end = more && last ? last[0] + "\0" : range.end;
    const merged = new Map(stored);
    for (const [key, value] of this.writes) {
      if (key < range.start || key >= end) continue;
      if (value) merged.set(key, value);
      else merged.delete(key);
    }
    for (const [key, change] of this.changes?.between(range.start, end) ?? []) {
      if (change.isRow) merged.set(key, change.value);
      else merged.delete(key);
    }
    const storedBytes = stored.reduce((sum, [key, value]) => sum + key.length + value.length, 0);
    const rows: Row[] = [];
    let next = more ? end : undefined;
    let bytes = 0;
    for (const row of [...merged].sort(([a], [b]) => (a < b ? -1 : 1))) {
      if (rows.length >= range.rowsMax || bytes >= this.constants.scanBytesMax) {
        next = row[0];
        break;
      }
      rows.push(row);
      bytes += row[0].length + row[1].length;
    }
    const handled = Math.max(stored.length, merged.size);
    const written = this.writes.size + (this.changes?.keyCount ?? 0);
    this.meter.scan(handled, Math.max(storedBytes, bytes), written);
    return { rows, next };
  }

  private read(key: string): Uint8Array | undefined {
    const { writes, changes, state } = this;
    if (!changes || key[0] !== APPLICATION_PREFIX)
      return writes.get(key) ?? (writes.has(key) ? undefined : state.get(key));
    const change = changes.find(key);
    if (!change) return state.get(key);
    return change.isRow ? change.value : undefined;
  }

  private count(bytes: number): void {
    this.bytes += bytes + this.constants.rowOverheadBytes;
    this.meter.write(bytes);
  }
}
