/** Reads all that one stopped replica holds. Nothing in its directory is written. */
import fs from "node:fs";
import { join } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import { listsSegments } from "../../core/rules/manifest.js";
import { prefixEnd, type Row, type RowReader } from "../../core/rules/rows.js";
import { KEYS_END } from "../../core/snapshot-store.js";
import { attempt, StorageError } from "../../files/errors.js";
import { NO_BYTES } from "../../formats/bytes.js";
import type { SnapshotManifest } from "../../formats/generated/snapshot.js";
import { latestCertificate, openSnapshot } from "./backup.js";
import { checkCluster, checkSeeded, readMarker } from "./data-directory.js";
import { lockToRead } from "./data-lock.js";
import { damaged, missing, withoutRemedy } from "./errors.js";
import { INDEX_NAME, readIndex } from "./index-file.js";
import { mirrorState, skippedWrites, unmirrored } from "./read-only.js";
import { ScratchDatabase, temporaryFolder } from "./scratch-database.js";
import { fillIndex, logRowsIn } from "./scratch-index.js";
import type { SegmentFolder } from "./segment-folder.js";
import { entriesIn, type Entry } from "./snapshot-rows.js";
import type { Writes } from "./state/backend.js";
import { STATE_FORMAT } from "./state/level-backend.js";
import { SnapshotRebuild } from "./state/rebuild.js";
import {
  isDamage,
  type Origin,
  type OwnSegments,
  type ReadOptions,
  type Shortfall,
  StoppedState,
} from "./stopped-state.js";
import { logRulesOf } from "./stores.js";
import { checkTable } from "./table-check.js";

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
  /** Given if its state is a log. */
  readonly segments: OwnSegments | undefined;
  /** The whole state in order of key, a page at a time. */
  rows(): AsyncGenerator<Row[]>;
  /** The same of the application's rows that begin with a prefix. */
  entries(prefix: Uint8Array): AsyncGenerator<Entry[]>;
}

/** Folders within the temporary one. */
const [MIRROR, REBUILT] = ["mirror", "rebuilt"];

function* indexRows(manifest: SnapshotManifest, files: SegmentFolder): Generator<Writes> {
  const rebuild = new SnapshotRebuild(manifest);
  for (const hash of manifest.chunks) yield rebuild.add([files.readChunk(hash) ?? NO_BYTES]);
  yield rebuild.finish();
}

class Reader {
  private readonly databases: ScratchDatabase[] = [];

  constructor(
    private readonly directory: string,
    private readonly temporary: string,
    private readonly options: ReadOptions,
  ) {}

  async open(): Promise<StoppedReplica> {
    const { directory, options } = this;
    const marker = readMarker(directory);
    if (options.cluster) checkCluster(directory, marker, options.cluster.fingerprint);
    checkSeeded(directory, marker);
    if (!marker.owner) {
      const problem = "holds no state: no replica has started on it since it was made or emptied.";
      throw new StorageError("missing", directory, `${directory} ${problem}`);
    }
    const { application } = marker.owner;
    const seeded = marker.seeded === true;
    const [state, damage] = await this.bestState({ ...options, directory, application, seeded });
    return {
      application,
      height: state.height,
      replayed: state.replayed,
      shortfall: state.shortfall,
      rejoining: marker.rejoin || state.rejoining,
      damage: this.explain(damage) as StorageError | undefined,
      segments: state.segments,
      get: (key) => state.get(key),
      rows: () => state.rows("", KEYS_END),
      entries: (prefix) => entriesIn((start) => state.rows(start, prefixEnd(start)), prefix),
    };
  }

  explain(error: unknown): unknown {
    const original = join(this.directory, "state");
    return withoutRemedy(unmirrored(error, join(this.temporary, MIRROR), original));
  }

  async close(): Promise<void> {
    await Promise.all(this.databases.map((database) => database.close()));
  }

  /** A damaged index is built again, as a replica would. It is still used if that gives less. */
  private async bestState(origin: Origin): Promise<[StoppedState, StorageError | undefined]> {
    const own = this.newState(origin, MIRROR);
    try {
      await this.loadMirror(own);
    } catch (error) {
      if (!isDamage(error) || !(this.saysLogged() ?? this.latestSegments())) throw error;
      const rebuilt = await this.rebuild(origin);
      if (!rebuilt) throw error;
      return [rebuilt, own.databaseDamage ?? error];
    }
    if (!own.segments) return [own, own.damage];
    // The replica stopped before it had installed that snapshot, perhaps over a discarded index.
    const isBehind = (this.latestSegments()?.height ?? 0) > own.height;
    if (!own.databaseDamage && !isBehind) return [own, own.damage];
    const rebuilt = await this.rebuild(origin);
    if (!rebuilt) return [own, own.damage];
    const isAsLate = own.lostHeight ? !rebuilt.shortfall : rebuilt.height >= own.height;
    const isBetter = isAsLate && rebuilt.height > 0 && !rebuilt.damage;
    // Damaged or not, a snapshot holds more than an index that was emptied.
    const best = isBetter || (isBehind && !own.lostHeight && own.height === 0) ? rebuilt : own;
    return [best, own.damage ?? rebuilt.damage];
  }

  private newState(origin: Origin, name: string): StoppedState {
    const folder = join(this.temporary, name);
    attempt("create", folder, () => fs.mkdirSync(folder));
    const scratch = new ScratchDatabase(folder, origin.signal);
    this.databases.push(scratch);
    return new StoppedState(origin, scratch);
  }

  /** Whether the state is a log. Undefined without the cluster file. */
  private saysLogged(): boolean | undefined {
    const { cluster } = this.options;
    return cluster && logRulesOf(cluster.version, cluster.rules) !== undefined;
  }

  /** The manifest of the replica's latest snapshot, if that can be read and lists segments. */
  private latestSegments(): SnapshotManifest | undefined {
    const folder = join(this.directory, "snapshots");
    try {
      const latest = latestCertificate(folder);
      const manifest = latest && openSnapshot(folder, latest.root, latest.height).manifest;
      return manifest && listsSegments(manifest) ? manifest : undefined;
    } catch (error) {
      if (isDamage(error)) return undefined;
      throw error;
    }
  }

  private async loadMirror(state: StoppedState): Promise<void> {
    const { scratch } = state;
    const original = join(this.directory, "state");
    const generation = readIndex(scratch.disk, original, STATE_FORMAT)?.generation;
    if (generation === undefined) throw missing(join(original, INDEX_NAME));
    for (const table of mirrorState(original, generation, scratch.directory)) {
      await nextTurn();
      this.options.signal.throwIfAborted();
      try {
        checkTable(scratch.disk, table);
      } catch (error) {
        if (!isDamage(error)) throw error;
        state.databaseDamage ??= error;
      }
    }
    await scratch.open("copy");
    const skipped = skippedWrites(join(scratch.directory, `${generation}`));
    if (skipped) state.databaseDamage ??= damaged(join(original, `${generation}`), skipped);
    const looksLogged = async (): Promise<boolean> =>
      (await logRowsIn(scratch)).length > 0 || this.latestSegments() !== undefined;
    await state.load(this.saysLogged() ?? (await looksLogged()));
  }

  /** From the latest snapshot, or else from nothing, and the log after it. */
  private async rebuild(origin: Origin): Promise<StoppedState | undefined> {
    const manifest = this.latestSegments();
    if (!manifest && origin.seeded) return undefined;
    const state = this.newState(origin, REBUILT);
    await state.scratch.open("new index");
    if (manifest) await fillIndex(state.scratch, indexRows(manifest, state.files));
    await state.load(true);
    return state;
  }
}

/** Refuses a replica that runs, and keeps one from starting until `use` has ended. */
export async function readStoppedReplica<T>(
  directory: string,
  options: ReadOptions,
  use: (replica: StoppedReplica) => Promise<T>,
): Promise<T> {
  const temporary = temporaryFolder();
  const reader = new Reader(directory, temporary, options);
  let unlock: (() => void) | undefined;
  try {
    unlock = lockToRead(directory);
    return await use(await reader.open());
  } catch (error) {
    throw reader.explain(error);
  } finally {
    await reader.close().finally(() => {
      fs.rmSync(temporary, { recursive: true, force: true });
      unlock?.();
    });
  }
}
