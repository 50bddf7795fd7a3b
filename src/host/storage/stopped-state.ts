/** A stopped replica's state in a scratch database, brought up to the end of its log. */
import { randomInt } from "node:crypto";
import { join } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import type { Application } from "../../core/application.js";
import { STATE_LOG } from "../../core/rules/constants.js";
import type { LogContents } from "../../core/rules/manifest.js";
import { PROGRESS_ROW, type Row, type RowReader } from "../../core/rules/rows.js";
import type { StreamRules } from "../../core/rules/stream.js";
import { sha256 as hash } from "../../crypto/sha256.js";
import { StorageError } from "../../files/errors.js";
import type { Cluster } from "../../formats/cluster/cluster.js";
import { decode } from "../../formats/codec.js";
import { ProgressRow } from "../../formats/generated/state.js";
import { MIB } from "../../formats/limits.js";
import { damaged } from "./errors.js";
import { LogTail, type Unrun } from "./log-tail.js";
import { Log } from "./log/log.js";
import { withoutWrites } from "./read-only.js";
import type { ScratchDatabase } from "./scratch-database.js";
import { addsUp, logRowsIn, PlaceReader, resolved, ROWS_END } from "./scratch-index.js";
import { SegmentFolder } from "./segment-folder.js";
import { StreamLedger } from "./state/ledger.js";
import { type LoggedOptions, LoggedState } from "./state/logged-state.js";
import { WriteBehindState } from "./state/write-behind.js";
import { logRulesOf } from "./stores.js";

/** Why the state that is read may be older than the log, which means nothing without the cluster file. */
export type Shortfall = Unrun | { readonly cause: "no-cluster" };

export interface ReadOptions {
  readonly cluster: Cluster | undefined;
  /** Runs the blocks that the state lacks, if it is the replica's application. */
  readonly app: Application;
  readonly signal: AbortSignal;
}

export interface Origin extends ReadOptions {
  /** The replica's `data/`. */
  readonly directory: string;
  readonly application: string;
  /** A restore began the state, so the log does not lead to it from nothing. */
  readonly seeded: boolean;
}

/** The segments of a state that is a log. */
export interface OwnSegments {
  readonly contents: LogContents;
  read(hash: Uint8Array): Uint8Array;
}

/** Cleaning changes no row and no digest, and could not get past a damaged segment. */
const NO_CLEANING: StreamRules = {
  constants: { ...STATE_LOG, slackBytesMax: [Infinity, Infinity] },
  snapshotLogBytes: Infinity,
};
const KEY_CACHE_BYTES = 16 * MIB;

export function isDamage(error: unknown): error is StorageError {
  return error instanceof StorageError && /damaged|missing/.test(error.code);
}

export class StoppedState implements RowReader {
  height = 0;
  /** How many blocks came from the log. */
  replayed = 0;
  shortfall: Shortfall | undefined;
  rejoining = false;
  /** The first that was found in the database, and the first in any other file. */
  databaseDamage: StorageError | undefined;
  otherDamage: StorageError | undefined;
  readonly files: SegmentFolder;
  /** Given if the database is the index of a log. */
  private places: PlaceReader | undefined;

  constructor(
    private readonly origin: Origin,
    readonly scratch: ScratchDatabase,
  ) {
    this.files = new SegmentFolder(join(origin.directory, "snapshots"), scratch);
    this.files.onDamage = (error) => (this.otherDamage ??= error);
  }

  get damage(): StorageError | undefined {
    return this.databaseDamage ?? this.otherDamage;
  }

  /** The row that gives the height is damaged, so the state may be later than it says. */
  get lostHeight(): boolean {
    return this.height === 0 && this.scratch.backend.get(PROGRESS_ROW) !== undefined;
  }

  get segments(): OwnSegments | undefined {
    const read = (segment: Uint8Array): Uint8Array => {
      const data = this.files.readChunk(segment);
      if (!data) throw this.otherDamage as StorageError;
      return data;
    };
    return this.places && { contents: this.places.contents(), read };
  }

  get(key: string): Uint8Array | undefined {
    const stored = this.scratch.backend.get(key);
    return stored && this.places ? this.places.valueAt(key, stored) : stored;
  }

  /** In order of key, a page at a time. A row of a log that cannot be read is left out. */
  rows(start: string, end: string): AsyncGenerator<Row[]> {
    const { scratch, places } = this;
    if (!places) return scratch.pages(start, end);
    return resolved(scratch.pages(start, end < ROWS_END ? end : ROWS_END), (key, place) => {
      const value = places.valueAt(key, place);
      if (!value && !this.damage) throw this.indexDamage("a row is not at the place that it gives");
      return value;
    });
  }

  /** Call once the database is open. */
  async load(isLogged: boolean): Promise<void> {
    const isSound = !isLogged || (await this.checkLog());
    const stored = this.heightNow();
    const { cluster } = this.origin;
    if (!cluster) this.shortfall = { cause: "no-cluster" };
    else if (isSound) await this.catchUp(cluster);
    if (isLogged) this.places = await this.readPlaces();
    this.height = this.heightNow();
    this.replayed = this.height - stored;
  }

  private heightNow(): number {
    const row = this.get(PROGRESS_ROW);
    return (row && decode(ProgressRow, row))?.height ?? 0;
  }

  private indexDamage(detail: string): StorageError {
    return damaged(join(this.origin.directory, "state"), detail);
  }

  /** Reads the index and every segment. False if no block can run on the index. */
  private async checkLog(): Promise<boolean> {
    const isSound = await addsUp(this.scratch);
    if (!isSound)
      this.databaseDamage ??= this.indexDamage("its rows do not add up to their checksum");
    this.places = await this.readPlaces();
    for (const segment of this.places.contents().flatMap(({ sealed }) => sealed)) {
      await nextTurn();
      this.origin.signal.throwIfAborted();
      this.files.readChunk(segment);
    }
    return isSound;
  }

  private async readPlaces(): Promise<PlaceReader> {
    const rows = await logRowsIn(this.scratch);
    try {
      return new PlaceReader(StreamLedger.read(rows), this.files);
    } catch {
      throw this.indexDamage("its list of segments cannot be read");
    }
  }

  private async openStore(cluster: Cluster): Promise<WriteBehindState | LoggedState> {
    const { backend, gate, steps } = this.scratch;
    const { defer } = gate;
    const parts = { backend, defer, journal: { sync: (done: () => void) => defer(0, done) } };
    const rules = logRulesOf(cluster.version, cluster.rules);
    if (!rules) return new WriteBehindState(parts);
    const options: LoggedOptions = {
      ...parts,
      rules: this.otherDamage ? NO_CLEANING : rules,
      files: this.files,
      hash,
      seed: randomInt(2 ** 31),
      keyCacheBytes: KEY_CACHE_BYTES,
      indexDamage: (detail) => this.indexDamage(detail),
    };
    return steps.take<LoggedState>((done) => LoggedState.open(options, done));
  }

  /** The last copy of the data may be this one, so a block that cannot run hides none before it. */
  private async catchUp(cluster: Cluster): Promise<void> {
    const { scratch, origin } = this;
    const { defer } = scratch.gate;
    const steps = scratch.newSteps();
    // A replica would wait for a peer to send the segment.
    this.files.onDamage = (error) => steps.fail((this.otherDamage ??= error));
    const store = await this.openStore(cluster);
    try {
      const directory = join(origin.directory, "log");
      const files = { fs: withoutWrites(scratch.disk, defer), directory, defer };
      const journal = await steps.take<Log>((done) => Log.open(files, done));
      const log = store instanceof LoggedState ? store : undefined;
      const tail = new LogTail(cluster, origin.app, journal, { state: store, log }, steps);
      this.rejoining = tail.rejoining;
      this.shortfall = await tail.run(origin.application, origin.signal);
    } catch (error) {
      if (isDamage(error)) this.otherDamage ??= error;
      // A block that runs on damaged rows can fail in any way.
      if (!this.damage) throw error;
    }
    await scratch.steps.take((done) => store.flush(done));
  }
}
