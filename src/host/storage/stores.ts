/** Assembles the three storage ports. The real replica and the simulator both start here. */
import type { StorageError } from "../../files/errors.js";
import type { Hash } from "../../formats/signed-bytes.js";
import type { Defer, FileSystem } from "./file-system.js";
import { Log, type LogTuning } from "./log/log.js";
import { createLog } from "./log/recovery.js";
import { SnapshotFiles } from "./snapshot-files.js";
import type { StateBackend } from "./state/backend.js";
import { type StateTuning, WriteBehindState } from "./state/write-behind.js";

export interface StoresOptions {
  readonly fs: FileSystem;
  /** Must already hold the directories `log` and `snapshots`. */
  readonly directory: string;
  readonly backend: StateBackend;
  readonly defer: Defer;
  readonly hash: Hash;
  /** Eight random bytes, with which to make what does not exist. Without them that is an error. */
  readonly createWith: Uint8Array | undefined;
  /** A snapshot chunk was found damaged. The replica goes on, and fetches it again. */
  readonly onDamage: (error: StorageError) => void;
  readonly log?: Partial<LogTuning>;
  readonly state?: Partial<StateTuning>;
}

export interface Stores {
  readonly journal: Log;
  readonly state: WriteBehindState;
  readonly snapshots: SnapshotFiles;
}

/** Throws a StorageError, at once or from a callback, if the files cannot be trusted. */
export function openStores(options: StoresOptions, done: (stores: Stores) => void): void {
  const { fs, backend, defer, hash, createWith, onDamage } = options;
  const logDirectory = `${options.directory}/log`;
  const directory = `${options.directory}/snapshots`;
  const open = (): void =>
    Log.open({ fs, directory: logDirectory, defer, ...options.log }, (journal) => {
      const state = new WriteBehindState({ backend, journal, defer, ...options.state });
      const files = { fs, directory, defer, hash, state, onDamage };
      SnapshotFiles.open(files, !!createWith, (snapshots) => done({ journal, state, snapshots }));
    });
  if (createWith) createLog(fs, logDirectory, createWith, open);
  else open();
}
