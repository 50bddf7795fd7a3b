import type { Journal, StateStore } from "../../../core/ports.js";
import type { LogContents } from "../../../core/rules/manifest.js";
import type { Range, Row } from "../../../core/rules/rows.js";
import type { BlockRecords, PerStream, StreamRules } from "../../../core/rules/stream.js";
import type { StagedState, StateLog, StateView, WholeState } from "../../../core/snapshot-store.js";
import type { StorageError } from "../../../files/errors.js";
import { assert, defined } from "../../../formats/assert.js";
import { toKey } from "../../../formats/bytes.js";
import type { SnapshotManifest } from "../../../formats/generated/snapshot.js";
import { MIB } from "../../../formats/limits.js";
import type { Hash } from "../../../formats/signed-bytes.js";
import type { Defer } from "../file-system.js";
import { type Audit, audit } from "./audit.js";
import type { StateBackend } from "./backend.js";
import { KEY_CACHE_BYTES, KeyCache } from "./key-cache.js";
import { StreamLedger } from "./ledger.js";
import { OpenLog } from "./open-log.js";
import { isInline, PLACE_BYTES } from "./places.js";
import { type Rebuild, SeedRebuild, SnapshotRebuild } from "./rebuild.js";
import { LOG_PART, RowIndex, UNSUMMED } from "./row-index.js";
import { type SegmentFiles, Segments } from "./segments.js";
import type { HashLater } from "./unnamed.js";
import { type StateTuning, WriteBehindState } from "./write-behind.js";

export interface LoggedTuning extends StateTuning {
  readonly keyCacheBytes: number;
}

/** A row weighs little in the index, and LevelDB takes a large write more cheaply than small ones. */
const DEFAULT_TUNING: LoggedTuning = {
  flushBytes: 4 * MIB,
  flushMs: 500,
  overlayBytesMax: 24 * MIB,
  keyCacheBytes: KEY_CACHE_BYTES,
};
/** How often a read that waits for a segment looks whether it has come. */
const RETRY_MS = 20;
/** The pause after each page of the index, while the replica serves. */
const AUDIT_REST_MS = 50;

function fail(error: Error): never {
  throw error;
}

export interface LoggedOptions extends Partial<LoggedTuning> {
  readonly rules: StreamRules;
  readonly backend: StateBackend;
  readonly journal: Pick<Journal, "sync">;
  readonly files: SegmentFiles;
  readonly defer: Defer;
  readonly hash: Hash;
  /** Given if another thread can hash the segments. */
  readonly hashLater?: HashLater | undefined;
  /** Any number that clients do not know. It scatters the keys in the cache. */
  readonly seed: number;
  /** The error for an index that is found damaged. It is thrown, at once or from a callback. */
  indexDamage(detail: string): StorageError;
}

/**
 * The state store of version 2. Each value is written once, to a segment of the state's log. The index
 * follows behind, and never names a segment or a block that is not durable.
 */
export class LoggedState implements StateStore, WholeState, StateLog {
  private readonly segments: Segments;
  private readonly store: WriteBehindState;
  private current: OpenLog | undefined;
  /** Those of an index that is being built. */
  private staged: PerStream<StreamLedger> | undefined;
  /** No block may run, and nothing is cleaned, while the index is being replaced. */
  private switching = false;
  private stepping = false;
  private waiting: (() => void) | undefined;
  /** Segments that were found missing or damaged, by their hashes as keys. */
  private readonly lost = new Map<string, Uint8Array>();

  static open(options: LoggedOptions, done: (state: LoggedState) => void): void {
    const state = new LoggedState(options);
    state.load(new RowIndex(state.store), () => done(state));
  }

  private constructor(private readonly options: LoggedOptions) {
    const { journal, files, hash } = options;
    const segments = (this.segments = new Segments(files, hash, () => this.wake()));
    this.store = new WriteBehindState({
      ...DEFAULT_TUNING,
      ...options,
      journal: { sync: (done) => journal.sync(() => segments.sync(done)) },
      closing: () => this.log.closing(),
    });
  }

  /** The weight of the index's rows that are not yet written. */
  get overlayBytes(): number {
    return this.store.overlayBytes;
  }

  get busy(): boolean {
    return this.switching || this.segments.backlogged || this.blocked || this.log.cleaningDue;
  }

  get cleaningOwed(): boolean {
    return this.log.cleaningOwed;
  }

  get cleanedBytes(): readonly [before: number, after: number] {
    return this.log.cleanedBytes;
  }

  whenReady(done: () => void): void {
    this.waiting = done;
    this.wake();
  }

  contents(): LogContents {
    return this.log.contents();
  }

  lacking(): Uint8Array[] {
    if (this.lost.size === 0) return [];
    const needed = new Set(this.log.hashes().map(toKey));
    for (const [key, hash] of this.lost) {
      if (!needed.has(key) || this.segments.has(hash)) this.lost.delete(key);
    }
    return [...this.lost.values()];
  }

  /** A file has been found missing or damaged, by whoever read it. */
  onLost(hash: Uint8Array): void {
    this.lost.set(toKey(hash), hash);
  }

  /** The segments whose files must stay. */
  hashes(): Uint8Array[] {
    const staged = this.staged?.flatMap(({ hashes }) => [...hashes.values()]) ?? [];
    return [...this.log.hashes(), ...staged];
  }

  /** Reads the whole index, slowly. */
  audit(done: () => void): void {
    const { options, store } = this;
    if (this.switching) return options.defer(0, done);
    const onPage: Audit["onPage"] = (_part, _rows, next) => options.defer(AUDIT_REST_MS, next);
    audit({ ...options, store, index: this.log.index, onPage }, done);
  }

  get(key: string): Uint8Array | undefined {
    return this.log.get(key);
  }

  scan(range: Range, done: (rows: Row[], more: boolean) => void, unreadable?: () => void): void {
    const { log, store } = this;
    const places = {
      scan: (page: Range, found: typeof done): void =>
        // Whoever asked has given up, and the places may mean nothing any more.
        store.scan(page, (rows, more) => (log === this.log ? found(rows, more) : done([], false))),
    };
    log.scan(places, range, done, unreadable ?? fail);
  }

  apply(_: unknown, ready: () => void, block?: BlockRecords): void {
    assert(!this.log.cleaningDue, "a block comes after the cleaning that is due");
    this.log.addBlock(defined(block, "a block's records"), ready);
    if (this.log.cleaningDue) this.wake();
  }

  flush(done: () => void): void {
    const { log } = this;
    const { settled } = log;
    this.store.flush(() => {
      log.onStored(settled);
      done();
    });
  }

  /** For a state that takes no further block. A row that cannot be read is thrown as an error. */
  freeze(done: (view: StateView) => void): void {
    const { log } = this;
    const rowsEnd = String.fromCharCode(LOG_PART);
    this.store.freeze((view) =>
      done({
        scan: (range, found) =>
          log.scan(view, range.end < rowsEnd ? range : { ...range, end: rowsEnd }, found, fail),
        close: () => view.close(),
      }),
    );
  }

  stage(done: (staged: StagedState) => void): void {
    this.rebuild(new SeedRebuild(this.options.rules, this.segments), done);
  }

  stageSnapshot(
    manifest: SnapshotManifest,
    done: (staged: StagedState<readonly Uint8Array[]>) => void,
  ): void {
    this.rebuild(new SnapshotRebuild(manifest), done);
  }

  private get log(): OpenLog {
    return defined(this.current, "an open log");
  }

  /** A read needs a segment that is not here. */
  private get blocked(): boolean {
    const { log } = this;
    if (log.wanted && this.segments.has(log.wanted)) log.wanted = undefined;
    return log.wanted !== undefined;
  }

  private rebuild<Piece>(
    rebuild: Rebuild<Piece>,
    done: (staged: StagedState<Piece>) => void,
  ): void {
    const { options, segments, store } = this;
    this.staged = rebuild.ledgers;
    const adopt = (committed: () => void): void => {
      const index = new RowIndex(store);
      this.current = new OpenLog({ ...options, segments }, index, rebuild.ledgers);
      this.staged = undefined;
      this.load(index, () => {
        // Any write ends with the sums. Until they are stored, a start could not tell a lost row.
        store.apply(new Map([UNSUMMED]), () => undefined);
        store.flush(committed);
      });
    };
    store.stage((staged) =>
      done({
        write: (piece, written) =>
          staged.write(rebuild.add(piece), () => segments.whenRoom(written)),
        abort: (aborted) => {
          this.staged = undefined;
          staged.abort(aborted);
        },
        commit: (committed) => {
          this.switching = true;
          // A snapshot's chunks are durable already. A seed's become so with the flush that commits.
          staged.write(rebuild.finish(), () => staged.commit(() => adopt(committed)));
        },
      }),
    );
  }

  /** Nothing is read from an index before all of it has been checked. */
  private load(index: RowIndex, done: () => void): void {
    const { options, segments, store } = this;
    const logRows: Row[] = [];
    const cache = new KeyCache(options.keyCacheBytes ?? KEY_CACHE_BYTES, options.seed);
    const onPage: Audit["onPage"] = (part, rows, next) => {
      if (part === LOG_PART) logRows.push(...rows);
      else if (cache.complete) {
        for (const [key, place] of rows)
          if (!isInline(key) && place.length === PLACE_BYTES) cache.swap(key, place);
      }
      next();
    };
    audit({ ...options, store, index, onPage }, () => {
      index.useCache(cache);
      this.current ??= new OpenLog({ ...options, segments }, index, StreamLedger.read(logRows));
      for (const hash of this.log.hashes()) if (!segments.has(hash)) this.onLost(hash);
      this.switching = false;
      this.wake();
      done();
    });
  }

  private wake(delayMs = 0): void {
    if (this.stepping) return;
    this.stepping = true;
    this.options.defer(delayMs, () => this.step());
  }

  /** One segment for each event, so that cleaning holds up nothing but the next block. */
  private step(): void {
    this.stepping = false;
    if (this.switching || this.segments.backlogged) return;
    if (this.blocked) return this.wake(RETRY_MS);
    this.log.cleanOne();
    if (this.busy) return this.wake();
    const { waiting } = this;
    this.waiting = undefined;
    waiting?.();
  }
}
