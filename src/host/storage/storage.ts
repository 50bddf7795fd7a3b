/** A real replica's storage: the three ports over its data directory. */
import { randomBytes, randomInt } from "node:crypto";
import { join } from "node:path";
import { PROGRESS_ROW, readRow } from "../../core/rules/rows.js";
import type { StreamRules } from "../../core/rules/stream.js";
import { sha256 as hash } from "../../crypto/sha256.js";
import type { StorageError } from "../../files/errors.js";
import { copyBytes, toHex } from "../../formats/bytes.js";
import { ProgressRow } from "../../formats/generated/state.js";
import { KIB } from "../../formats/limits.js";
import {
  checkCluster,
  checkSeeded,
  lockDataDirectory,
  type Marker,
  readMarker,
  writeMarker,
} from "./data-directory.js";
import { mismatch } from "./errors.js";
import { EventGate } from "./event-gate.js";
import { readIndex } from "./index-file.js";
import { SALT_BYTES } from "./log/format.js";
import { DEFAULT_LOG_TUNING } from "./log/log.js";
import { NodeFileSystem } from "./node-file-system.js";
import { type ReplaceLater, SNAPSHOT_FORMAT } from "./snapshot-files.js";
import { LevelBackend } from "./state/level-backend.js";
import type { Screen } from "./state/scrubber.js";
import type { HashLater } from "./state/unnamed.js";
import { StorageThread } from "./storage-thread.js";
import { openStores, type Stores } from "./stores.js";

export interface StorageOptions {
  /** The replica's `data/`. */
  readonly directory: string;
  /** The cluster's fingerprint and the application's name. The first start records them. */
  readonly cluster: Uint8Array;
  readonly application: string;
  /** The cluster's rule. Log segments are sized to suit it. */
  readonly snapshotLogBytes?: number;
  /** Given if the cluster's state is a log. */
  readonly logRules?: StreamRules | undefined;
  /** Throws away the index of such a state, which the replica then builds again. */
  readonly discardIndex?: boolean | undefined;
  /** Cores are spare, so writes leave the caller's thread. */
  readonly threaded?: boolean;
  /**
   * For a restore that writes the first state. It may replace that of an earlier restore, and no
   * replica starts on the directory from now until `seeded`.
   */
  readonly seeding?: boolean;
  /** The disk failed, or a callback threw. No callback runs afterwards: stop the replica. */
  readonly onFailure: (error: unknown) => void;
  /** A snapshot chunk was found damaged. Log it; the replica goes on, and fetches it again. */
  readonly onDamage: (error: StorageError) => void;
}

export interface Storage extends Stores {
  /** Given if the data was set aside for a rejoin. `recorded` clears the mark that says so. */
  readonly rejoin: { recorded(): void } | undefined;
  /** The first state is whole. */
  seeded(): void;
  /**
   * Runs no callback and writes nothing from the moment of the call, so it is safe after a throw in
   * the middle of an event. What was not synced is lost, as in a crash. Releases the lock.
   */
  close(): Promise<void>;
}

const SEGMENT_BYTES_MIN = 64 * KIB;
const SEGMENTS_PER_SNAPSHOT = 4;

/** Locks and recovers a data directory. Rejects with a StorageError that says what to do. */
export async function openStorage(options: StorageOptions): Promise<Storage> {
  const { directory, application, onDamage, seeding } = options;
  const owner = { cluster: toHex(options.cluster), application };
  // Read before locking too: without the directory there may be nowhere to put the lock.
  readMarker(directory);
  const unlock = lockDataDirectory(directory);
  let onFailure = options.onFailure;
  const gate = new EventGate((error) => onFailure(error));
  const fs = new NodeFileSystem(gate, options.threaded);
  const thread = options.threaded ? new StorageThread() : undefined;
  let backend: LevelBackend | undefined;
  let stores: Stores | undefined;

  let closing: Promise<void> | undefined;
  const close = async (): Promise<void> => {
    await gate.shut();
    try {
      await thread?.close();
      await backend?.close();
      stores?.journal.close();
    } finally {
      fs.closeAll();
      unlock();
    }
  };

  try {
    let marker = readMarker(directory);
    const mark = (change: Partial<Marker>): void =>
      writeMarker(directory, (marker = { ...marker, ...change }));
    checkCluster(directory, marker, owner.cluster);
    if (!seeding) checkSeeded(directory, marker);
    const create = marker.owner === undefined;
    const { logRules, discardIndex = false } = options;
    const isOnlyCopy = (): boolean =>
      marker.seeded === true &&
      !seeding &&
      !readIndex(fs, join(directory, "snapshots"), SNAPSHOT_FORMAT)?.certificates.length;
    if (discardIndex && isOnlyCopy()) throw seedLost(directory);
    const state = { fs, gate, directory: join(directory, "state"), isIndex: !!logRules };
    const level = new LevelBackend({ ...state, discard: discardIndex, thread }, create);
    backend = level;
    const share = Math.ceil((options.snapshotLogBytes ?? Infinity) / SEGMENTS_PER_SNAPSHOT);
    const log = {
      segmentBytes: Math.min(Math.max(share, SEGMENT_BYTES_MIN), DEFAULT_LOG_TUNING.segmentBytes),
    };
    const createWith = create ? randomBytes(SALT_BYTES) : undefined;
    const { defer } = gate;
    stores = await new Promise<Stores>((resolve, reject) => {
      onFailure = reject;
      const parts = { fs, directory, backend: level, defer, hash, createWith, onDamage, log };
      const { hashLater, ...help } = thread ? helpOf(thread, gate, directory) : {};
      const logged = logRules && { rules: logRules, seed: randomInt(2 ** 31), hashLater };
      level.open(() => openStores({ ...parts, logged, ...help }, resolve));
    });
    onFailure = options.onFailure;
    // An earlier start may have dropped all that was in LevelDB's own log.
    if (!stores.state.get(PROGRESS_ROW) && isOnlyCopy()) throw seedLost(directory);
    if (seeding) {
      checkUnused(directory, stores);
      mark({ owner, seeding });
    } else if (marker.owner?.application !== application) {
      checkUnbound(directory, marker, stores, application);
      mark({ owner });
    }

    return {
      ...stores,
      rejoin: marker.rejoin ? { recorded: () => mark({ rejoin: false }) } : undefined,
      seeded: () => mark({ seeding: undefined, seeded: logRules && true }),
      close: () => (closing ??= close()),
    };
  } catch (error) {
    await close();
    throw error;
  }
}

function helpOf(
  thread: StorageThread,
  gate: EventGate,
  data: string,
): { hashLater: HashLater; screen: Screen; replaceLater: ReplaceLater } {
  const [directory, explain] = [join(data, "snapshots"), (error: unknown) => error as Error];
  return {
    hashLater: (bytes, done) => gate.follow(thread.hash(bytes), explain, done),
    replaceLater: (path, bytes, done) => gate.follow(thread.replaces(path, bytes), explain, done),
    screen: (hash, done) =>
      gate.follow(
        thread.passes({ kind: "check-chunk", directory, hash: copyBytes(hash) }),
        explain,
        done,
      ),
  };
}

function seedLost(directory: string): StorageError {
  return mismatch(
    join(directory, "state"),
    "is damaged. It holds what a restore wrote and no snapshot has taken yet, so it cannot be " +
      'built again from this disk. Run "destiny rejoin" on this replica\'s directory, and then ' +
      'its "destiny restore" again.',
  );
}

/** Whether the replica has run a block, or holds an entry or a snapshot that would make it. */
function isUsed({ journal, state, snapshots }: Stores): boolean {
  const height = readRow(state, ProgressRow, PROGRESS_ROW)?.height ?? 0;
  let used = height > 0 || snapshots.certificates().length > 0;
  if (!used) journal.replay(({ body }) => (used ||= body?.$case === "entry"));
  return used;
}

function checkUnused(directory: string, stores: Stores): void {
  if (!isUsed(stores)) return;
  throw mismatch(
    directory,
    "has been in use, so its starting state cannot be changed. Restore into a replica that " +
      'has run no block, or run "destiny rejoin" on this one first.',
  );
}

/** A start alone does not bind a directory to its application. Blocks do, and so does a restore. */
function checkUnbound(directory: string, { owner }: Marker, stores: Stores, wanted: string): void {
  if (!owner || !(stores.state.get(PROGRESS_ROW) || isUsed(stores))) return;
  throw mismatch(
    directory,
    `holds the state of application "${owner.application}", not "${wanted}". Start the replica ` +
      `with that application. If the other replicas run "${wanted}", run "destiny rejoin" on ` +
      "this one's directory, and start it again.",
  );
}
