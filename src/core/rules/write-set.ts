import { defined } from "../../formats/assert.js";
import type { Constants } from "./constants.js";
import type { Range, Row, RowReader } from "./rows.js";

export type Writes = Map<string, Uint8Array | undefined>;

export interface Write {
  readonly key: string;
  /** Undefined deletes. */
  readonly value: Uint8Array | undefined;
}

/** A write, and what the write set held for its key before. */
interface Undoable extends Write {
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
  /** An upper bound on the memory that the block's writes and results hold. */
  bytes = 0;
  /** The writes of the command in hand. Undefined between commands. */
  private command: Undoable[] | undefined;
  private bytesBefore = 0;

  constructor(
    private readonly constants: Constants,
    private readonly state: RowReader,
  ) {}

  get(key: string): Uint8Array | undefined {
    const value = this.writes.get(key);
    return value ?? (this.writes.has(key) ? undefined : this.state.get(key));
  }

  set(key: string, value: Uint8Array | undefined): void {
    if (this.command) {
      const before = this.writes.get(key);
      this.command.push({ key, value, held: before !== undefined || this.writes.has(key), before });
    }
    this.writes.set(key, value);
    this.bytes += key.length + (value?.length ?? 0) + this.constants.rowOverheadBytes;
  }

  /** What has been written since `begin`. */
  get commandBytes(): number {
    return this.bytes - this.bytesBefore;
  }

  begin(): void {
    this.command = [];
    this.bytesBefore = this.bytes;
  }

  /** Keeps what has been written since `begin`, and gives it in order. */
  commit(): readonly Write[] {
    const writes = defined(this.command, "a command in hand");
    this.command = undefined;
    return writes;
  }

  rollBack(): void {
    for (const { key, held, before } of defined(this.command, "a command in hand").reverse()) {
      if (held) this.writes.set(key, before);
      else this.writes.delete(key);
    }
    this.command = undefined;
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
    const rows: Row[] = [];
    let bytes = 0;
    for (const row of [...merged].sort(([a], [b]) => (a < b ? -1 : 1))) {
      if (rows.length >= range.rowsMax || bytes >= this.constants.scanBytesMax)
        return { rows, next: row[0] };
      rows.push(row);
      bytes += row[0].length + row[1].length;
    }
    return { rows, next: more ? end : undefined };
  }
}
