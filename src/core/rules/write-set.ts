import { defined } from "../../formats/assert.js";
import { Changes } from "./changes.js";
import type { Constants } from "./constants.js";
import { Meter } from "./meter.js";
import { APPLICATION_PREFIX, type Range, type Row, type RowReader } from "./rows.js";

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
  readonly writes: Writes = new Map();
  /** Counts every use of the state, the engine's own included, and even what is undone. */
  readonly meter = new Meter();
  /** An upper bound on the memory that the block's writes and results hold. */
  bytes = 0;
  /** The application's writes, if the version keeps them. */
  readonly changes: Changes | undefined;
  /** For the command in hand. Undefined between commands. */
  private undo: Undo[] | undefined;
  private countBefore = 0;
  private bytesBefore = 0;

  constructor(
    private readonly constants: Constants,
    private readonly state: RowReader,
  ) {
    this.changes = constants.stateLog && new Changes();
  }

  get(key: string): Uint8Array | undefined {
    const value = this.writes.get(key) ?? (this.writes.has(key) ? undefined : this.state.get(key));
    this.meter.read(key.length + (value?.length ?? 0));
    return value;
  }

  set(key: string, value: Uint8Array | undefined): void {
    if (this.undo) {
      const before = this.writes.get(key);
      this.undo.push({ key, held: before !== undefined || this.writes.has(key), before });
      if (key[0] === APPLICATION_PREFIX) this.changes?.add(key, value);
    }
    this.writes.set(key, value);
    const bytes = key.length + (value?.length ?? 0);
    this.bytes += bytes + this.constants.rowOverheadBytes;
    this.meter.write(bytes);
  }

  /** What has been written since `begin`. */
  get commandBytes(): number {
    return this.bytes - this.bytesBefore;
  }

  /** The last value of each of the engine's rows that changed, in the order first written. */
  engineRows(): [string, Uint8Array | undefined][] {
    const rows: [string, Uint8Array | undefined][] = [];
    this.writes.forEach((value, key) => {
      if (key[0] !== APPLICATION_PREFIX) rows.push([key, value]);
    });
    return rows;
  }

  begin(): void {
    this.undo = [];
    this.countBefore = this.changes?.count ?? 0;
    this.bytesBefore = this.bytes;
  }

  commit(): void {
    this.undo = undefined;
  }

  rollBack(): void {
    const undo = defined(this.undo, "a command in hand");
    for (const { key, held, before } of undo.reverse()) {
      if (held) this.writes.set(key, before);
      else this.writes.delete(key);
    }
    this.changes?.truncate(this.countBefore);
    this.undo = undefined;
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
    this.meter.scan(handled, Math.max(storedBytes, bytes), this.writes.size);
    return { rows, next };
  }
}
