import type { Journal, StateStore } from "../../../core/ports.js";
import type { Range, Row } from "../../../core/rules/rows.js";
import { KEYS_END, type StateView, type WholeState } from "../../../core/snapshot-store.js";
import { MIB } from "../../../formats/limits.js";
import type { Defer } from "../file-system.js";
import { Joined, type StagedWrites, type StateBackend, type Writes } from "./backend.js";
import { mergedScan } from "./merged-scan.js";
import type { PackedRows } from "./packed-rows.js";
import { isInline } from "./places.js";

export interface StateTuning {
  /** Blocks are written together once they weigh this much, or the first has waited `flushMs`. */
  readonly flushBytes: number;
  readonly flushMs: number;
  /** Execution waits while the blocks not yet written weigh this much. */
  readonly overlayBytesMax: number;
}

const DEFAULT_STATE_TUNING: StateTuning = {
  flushBytes: 2 * MIB,
  flushMs: 500,
  overlayBytesMax: 24 * MIB,
};

export interface StateOptions extends Partial<StateTuning> {
  readonly backend: StateBackend;
  readonly journal: Pick<Journal, "sync">;
  readonly defer: Defer;
  /** Gives rows to add to each write, once it takes no further block. */
  readonly closing?: () => Writes;
}

/** About what a map entry, a string and a typed array cost beyond their contents. */
const ROW_OVERHEAD_BYTES = 160;
/** A packed row costs less, unless it is unpacked. */
const PACKED_ROW_BYTES = 64;
const RECENT_ROWS_MAX = 256;
const RECENT_ROW_BYTES_MAX = 256;

/** Whole blocks that go to the backend in one write. */
interface Layer {
  readonly writes: Map<string, Uint8Array | undefined>;
  /** Later writes of rows that are not inline, which are put in the map only if somebody looks. */
  readonly packed: PackedRows[];
  bytes: number;
  /** A sync of the journal has begun and ended since it took its last block. */
  synced: boolean;
  /** Run when the backend holds this layer and no later one. */
  readonly written: (() => void)[];
}

function unpacked({ writes, packed }: Layer): Writes {
  if (packed.length === 0) return writes;
  for (const part of packed.splice(0)) for (const [key, value] of part) writes.set(key, value);
  return writes;
}

/** The state store: recent blocks in memory, over a backend that is never ahead of the log. */
export class WriteBehindState implements StateStore, WholeState {
  /** The weight of the blocks that are not yet written. */
  overlayBytes = 0;
  private readonly backend: StateBackend;
  private readonly journal: Pick<Journal, "sync">;
  private readonly defer: Defer;
  private readonly closing: (() => Writes) | undefined;
  private readonly tuning: StateTuning;
  /** Oldest first. */
  private readonly layers: Layer[] = [];
  /** The last layer, while it still takes blocks. */
  private open: Layer | undefined;
  /** Small rows lately read from the backend. Every request reads its key's row, for one. */
  private readonly recent = new Map<string, Uint8Array>();
  private writing = false;
  private timerSet = false;
  private readonly blocked: (() => void)[] = [];

  constructor({ backend, journal, defer, closing, ...tuning }: StateOptions) {
    this.backend = backend;
    this.journal = journal;
    this.defer = defer;
    this.closing = closing;
    this.tuning = { ...DEFAULT_STATE_TUNING, ...tuning };
  }

  get(key: string): Uint8Array | undefined {
    for (let i = this.layers.length - 1; i >= 0; i--) {
      const layer = this.layers[i] as Layer;
      const writes = isInline(key) ? layer.writes : unpacked(layer);
      const value = writes.get(key);
      if (value || writes.has(key)) return value;
    }
    const known = this.recent.get(key);
    if (known) return known;
    const value = this.backend.get(key);
    if (value && key.length + value.length <= RECENT_ROW_BYTES_MAX) {
      if (this.recent.size >= RECENT_ROWS_MAX) this.recent.clear();
      this.recent.set(key, value);
    }
    return value;
  }

  scan(range: Range, done: (rows: Row[], more: boolean) => void): void {
    const view = this.backend.view(range.start, range.end);
    const layers = this.layers.map(unpacked);
    mergedScan(view, layers, range, (rows, more) => {
      view.close();
      done(rows, more);
    });
  }

  apply(writes: Map<string, Uint8Array | undefined>, ready: () => void): void {
    this.applyWith(writes, undefined, ready);
  }

  /** A block that has `packed` writes has only inline rows in `writes`. */
  applyWith(writes: Writes, packed: PackedRows | undefined, ready: () => void): void {
    const layer = this.open ?? this.addLayer();
    let bytes = packed ? packed.bytes.length + packed.count * PACKED_ROW_BYTES : 0;
    if (packed?.count) layer.packed.push(packed);
    writes.forEach((value, key) => {
      if (!isInline(key)) unpacked(layer);
      layer.writes.set(key, value);
      bytes += key.length + (value?.length ?? 0) + ROW_OVERHEAD_BYTES;
    });
    layer.bytes += bytes;
    this.overlayBytes += bytes;

    const full = this.overlayBytes >= this.tuning.overlayBytesMax;
    if (full) this.blocked.push(ready);
    else this.defer(0, ready);
    if (full || layer.bytes >= this.tuning.flushBytes) this.closeLayer();
    else this.setTimer();
  }

  flush(done: () => void): void {
    (this.layers.at(-1) ?? this.addLayer()).written.push(done);
    this.closeLayer();
  }

  freeze(done: (view: StateView) => void): void {
    this.flush(() => done(this.backend.view("", KEYS_END)));
  }

  stage(done: (staged: StagedWrites) => void): void {
    this.backend.stage((staged) =>
      done({
        ...staged,
        commit: (committed) =>
          this.flush(() =>
            staged.commit(() => {
              this.recent.clear();
              committed();
            }),
          ),
      }),
    );
  }

  private addLayer(): Layer {
    this.open = { writes: new Map(), packed: [], bytes: 0, synced: false, written: [] };
    this.layers.push(this.open);
    return this.open;
  }

  private setTimer(): void {
    if (this.timerSet) return;
    this.timerSet = true;
    this.defer(this.tuning.flushMs, () => {
      this.timerSet = false;
      this.closeLayer();
    });
  }

  private closeLayer(): void {
    const { open } = this;
    if (open?.bytes) this.closing?.().forEach((value, key) => open.writes.set(key, value));
    this.open = undefined;
    this.writeNext();
  }

  /** One sync serves all the layers that wait, or on a slow disk they would come faster than they go. */
  private afterSync(layer: Layer, done: () => void): void {
    if (layer.synced) return this.defer(0, done);
    const closed = this.layers.filter((each) => each !== this.open);
    this.journal.sync(() => {
      for (const each of closed) each.synced = true;
      done();
    });
  }

  private writeNext(): void {
    const layer = this.layers[0];
    if (this.writing || !layer || layer === this.open) return;
    this.writing = true;
    const finish = (): void => {
      this.layers.shift();
      this.recent.clear();
      this.overlayBytes -= layer.bytes;
      for (const done of layer.written) done();
      this.writing = false;
      this.writeNext();
      if (this.overlayBytes >= this.tuning.overlayBytesMax) return;
      for (const ready of this.blocked.splice(0)) ready();
    };
    this.afterSync(layer, () => {
      // Copies, since a reader may unpack the layer while the backend goes through it.
      const parts = layer.packed.length > 0 ? [[...layer.writes], ...layer.packed] : [layer.writes];
      if (layer.bytes > 0) this.backend.write(new Joined(parts), finish);
      else finish();
    });
  }
}
