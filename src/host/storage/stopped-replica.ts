/** Reads all that one stopped replica holds. Nothing in its directory is written. */
import fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import type { Application } from "../../core/application.js";
import {
  APPLICATION_PREFIX,
  prefixEnd,
  PROGRESS_ROW,
  readRow,
  type Row,
  type RowReader,
} from "../../core/rules/rows.js";
import { KEYS_END, type StateView } from "../../core/snapshot-store.js";
import { attempt, StorageError } from "../../files/errors.js";
import { toKey } from "../../formats/bytes.js";
import type { Cluster } from "../../formats/cluster/cluster.js";
import { ProgressRow } from "../../formats/generated/state.js";
import { MIB } from "../../formats/limits.js";
import { entriesIn, type Entry } from "./backup.js";
import { checkCluster, checkSeeded, readMarker } from "./data-directory.js";
import { lockToRead } from "./data-lock.js";
import { damaged, missing, withoutRemedy } from "./errors.js";
import { EventGate } from "./event-gate.js";
import { INDEX_NAME, readIndex } from "./index-file.js";
import { LogTail, type Unrun } from "./log-tail.js";
import { Log } from "./log/log.js";
import { NodeFileSystem } from "./node-file-system.js";
import { mirrorState, skippedWrites, unmirrored, withoutWrites } from "./read-only.js";
import { LevelBackend, STATE_FORMAT } from "./state/level-backend.js";
import { WriteBehindState } from "./state/write-behind.js";
import { Steps } from "./steps.js";
import { checkTable } from "./table-check.js";

/** Why the state that is read may be older than the log, which means nothing without the cluster file. */
export type Shortfall = Unrun | { readonly cause: "no-cluster" };

export interface StoppedReplica extends RowReader {
  readonly application: string;
  readonly height: number;
  /** How many blocks came from the log. */
  readonly replayed: number;
  readonly shortfall: Shortfall | undefined;
  /** It had lost its data, and had not caught up yet. */
  readonly rejoining: boolean;
  /** Set if its files are damaged. The rows can be read all the same, but some may be wrong. */
  readonly damage: StorageError | undefined;
  /** The whole state in order of key, a page at a time. */
  rows(): AsyncGenerator<Row[]>;
  /** The same of the application's rows that begin with a prefix. */
  entries(prefix: Uint8Array): AsyncGenerator<Entry[]>;
}

export interface ReadOptions {
  readonly cluster: Cluster | undefined;
  /** Runs the blocks that the state lacks, if it is the replica's application. */
  readonly app: Application;
  readonly signal: AbortSignal;
}

const PAGE = { rowsMax: 4096, bytesMax: MIB };

class Reader {
  private readonly steps = new Steps();
  private readonly gate = new EventGate(this.steps.fail);
  private readonly disk = new NodeFileSystem(this.gate);
  private backend: LevelBackend | undefined;
  private damage: StorageError | undefined;

  constructor(
    private readonly directory: string,
    private readonly mirror: string,
    private readonly options: ReadOptions,
  ) {}

  async open(): Promise<StoppedReplica> {
    const { directory } = this;
    const marker = readMarker(directory);
    const { cluster } = this.options;
    if (cluster) checkCluster(directory, marker, cluster.fingerprint);
    checkSeeded(directory, marker);
    const { owner } = marker;
    if (!owner) {
      const problem = "holds no state: no replica has started on it since it was made or emptied.";
      throw new StorageError("missing", directory, `${directory} ${problem}`);
    }
    const state = await this.openState();
    const heightNow = (): number => readRow(state, ProgressRow, PROGRESS_ROW)?.height ?? 0;
    const stored = heightNow();
    const tail = await this.unlessDamaged(() => this.catchUp(state, owner.application));
    const view = await this.steps.take<StateView>((done) => state.freeze(done));
    return {
      application: owner.application,
      height: heightNow(),
      replayed: heightNow() - stored,
      shortfall: tail?.shortfall,
      rejoining: marker.rejoin || Boolean(tail?.rejoining),
      damage: withoutRemedy(this.damage),
      get: (key) => state.get(key),
      rows: () => this.rows(view, "", KEYS_END),
      entries: (prefix) => this.entries(view, prefix),
    };
  }

  async close(): Promise<void> {
    await this.gate.shut();
    try {
      await this.backend?.close();
    } finally {
      this.disk.closeAll();
    }
  }

  /** The last copy of the data may be this one, so what is damaged does not hide the rest. */
  private async unlessDamaged<T>(read: () => T | Promise<T>): Promise<T | undefined> {
    await nextTurn();
    this.options.signal.throwIfAborted();
    try {
      return await read();
    } catch (error) {
      if (error instanceof StorageError && /damaged|missing/.test(error.code))
        this.damage ??= error;
      // A block that runs on damaged rows can fail in any way.
      if (!this.damage) throw error;
      return undefined;
    }
  }

  private async openState(): Promise<WriteBehindState> {
    const { disk, gate, mirror } = this;
    const original = join(this.directory, "state");
    const generation = readIndex(disk, original, STATE_FORMAT)?.generation;
    if (generation === undefined) throw missing(join(original, INDEX_NAME));
    for (const table of mirrorState(original, generation, mirror)) {
      await this.unlessDamaged(() => checkTable(disk, table));
    }
    const backend = (this.backend = new LevelBackend({ fs: disk, gate, directory: mirror }, false));
    await this.steps.take((done) => backend.open(done));
    const skipped = skippedWrites(join(mirror, `${generation}`));
    if (skipped) this.damage ??= damaged(join(original, `${generation}`), skipped);
    const journal = { sync: (done: () => void) => gate.defer(0, done) };
    return new WriteBehindState({ backend, journal, defer: gate.defer });
  }

  private async catchUp(
    state: WriteBehindState,
    application: string,
  ): Promise<Pick<StoppedReplica, "shortfall" | "rejoining">> {
    const { cluster, app, signal } = this.options;
    if (!cluster) return { shortfall: { cause: "no-cluster" }, rejoining: false };
    const { defer } = this.gate;
    const directory = join(this.directory, "log");
    const files = { fs: withoutWrites(this.disk, defer), directory, defer };
    const journal = await this.steps.take<Log>((done) => Log.open(files, done));
    const tail = new LogTail(cluster, app, journal, state, this.steps);
    return { shortfall: await tail.run(application, signal), rejoining: tail.rejoining };
  }

  private async *entries(view: StateView, prefix: Uint8Array): AsyncGenerator<Entry[]> {
    const start = APPLICATION_PREFIX + toKey(prefix);
    for await (const rows of this.rows(view, start, prefixEnd(start)))
      yield entriesIn(rows, prefix);
  }

  private async *rows(view: StateView, from: string, end: string): AsyncGenerator<Row[]> {
    for (let start = from, more = true; more;) {
      let rows: Row[];
      [rows, more] = await this.steps.take<[Row[], boolean]>((done) =>
        view.scan({ start, end, ...PAGE }, (...page) => done(page)),
      );
      this.options.signal.throwIfAborted();
      yield rows;
      start = `${rows.at(-1)?.[0]}\0`;
    }
  }
}

/** Refuses a replica that runs, and keeps one from starting until `use` has ended. */
export async function readStoppedReplica<T>(
  directory: string,
  options: ReadOptions,
  use: (replica: StoppedReplica) => Promise<T>,
): Promise<T> {
  const prefix = join(tmpdir(), "destiny-state-");
  const mirror = attempt("create", prefix, () => fs.mkdtempSync(prefix));
  const reader = new Reader(directory, mirror, options);
  let unlock: (() => void) | undefined;
  try {
    unlock = lockToRead(directory);
    return await use(await reader.open());
  } catch (error) {
    throw withoutRemedy(unmirrored(error, mirror, join(directory, "state")));
  } finally {
    await reader.close().finally(() => {
      fs.rmSync(mirror, { recursive: true, force: true });
      unlock?.();
    });
  }
}
