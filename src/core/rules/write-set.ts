import { SCAN_BYTES_MAX } from "../../formats/limits.js";
import type { Hash } from "../../formats/signed-bytes.js";
import type { Range, Row, RowReader } from "./rows.js";

export type Writes = Map<string, Uint8Array | undefined>;

export interface Page {
  readonly rows: Row[];
  /** Where the next page starts. */
  readonly next: string | undefined;
}

const ROW_OVERHEAD_BYTES = 32;
const DELETED = 0xffffffff;
/** Part of the definition of the running digest: changing it changes every digest. */
const DIGEST_CHUNK_BYTES = 256 * 1024;
const digestChunk = Buffer.alloc(DIGEST_CHUNK_BYTES);

/** One block's writes, on top of the state store. The command in hand can be undone. */
export class WriteSet {
  readonly writes: Writes = new Map();
  /** An upper bound on the memory that the block's writes and results hold. */
  bytes = 0;
  private undo: { key: string; staged: boolean; value: Uint8Array | undefined }[] = [];
  private bytesBefore = 0;

  constructor(private readonly state: RowReader) {}

  get(key: string): Uint8Array | undefined {
    const value = this.writes.get(key);
    return value ?? (this.writes.has(key) ? undefined : this.state.get(key));
  }

  set(key: string, value: Uint8Array | undefined): void {
    const before = this.writes.get(key);
    this.undo.push({ key, staged: before !== undefined || this.writes.has(key), value: before });
    this.writes.set(key, value);
    this.bytes += key.length + (value?.length ?? 0) + ROW_OVERHEAD_BYTES;
  }

  /** What has been written since `begin`. */
  get commandBytes(): number {
    return this.bytes - this.bytesBefore;
  }

  begin(): void {
    this.undo.length = 0;
    this.bytesBefore = this.bytes;
  }

  rollBack(): void {
    for (const { key, staged, value } of this.undo.reverse()) {
      if (staged) this.writes.set(key, value);
      else this.writes.delete(key);
    }
    this.undo = [];
    this.bytes = this.bytesBefore;
  }

  /** Lays the staged writes over what the state store gave for a range. */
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
      if (rows.length >= range.rowsMax || bytes >= SCAN_BYTES_MAX) return { rows, next: row[0] };
      rows.push(row);
      bytes += row[0].length + row[1].length;
    }
    return { rows, next: more ? end : undefined };
  }

  /**
   * Folds the writes, in the order first made, into the running digest. Each is two 4-byte lengths,
   * the key and the value. They are hashed in chunks, each led by the digest so far.
   */
  digest(hash: Hash, previous: Uint8Array): Uint8Array {
    let chunk = digestChunk;
    chunk.set(previous);
    let used = previous.length;
    for (const [key, value] of this.writes) {
      const length = 8 + key.length + (value?.length ?? 0);
      if (used + length > DIGEST_CHUNK_BYTES) {
        const sofar = hash(chunk.subarray(0, used));
        used = sofar.length;
        chunk =
          used + length > DIGEST_CHUNK_BYTES ? Buffer.allocUnsafe(used + length) : digestChunk;
        chunk.set(sofar);
      }
      chunk.writeUInt32BE(key.length, used);
      chunk.writeUInt32BE(value ? value.length : DELETED, used + 4);
      for (let i = 0; i < key.length; i++) chunk[used + 8 + i] = key.charCodeAt(i);
      if (value) chunk.set(value, used + 8 + key.length);
      used += length;
    }
    return hash(chunk.subarray(0, used));
  }
}
