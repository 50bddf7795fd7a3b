/** Assembles the three storage ports. The real replica and the simulator both start here. */
import { CONSTANTS } from "../../core/rules/constants.js";
import type { StreamRules } from "../../core/rules/stream.js";
import type { StorageError } from "../../files/errors.js";
import type { ClusterVersion, Rules } from "../../formats/cluster/configuration.js";
import type { Hash } from "../../formats/signed-bytes.js";
import { damaged } from "./errors.js";
import type { Defer, FileSystem } from "./file-system.js";
import { Log, type LogTuning } from "./log/log.js";
import { createLog } from "./log/recovery.js";
import { type ReplaceLater, SnapshotFiles } from "./snapshot-files.js";
import type { StateBackend } from "./state/backend.js";
import { type LoggedOptions, LoggedState, type LoggedTuning } from "./state/logged-state.js";
import { type Screen, scrub, type ScrubTuning } from "./state/scrubber.js";
import { WriteBehindState } from "./state/write-behind.js";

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
  readonly state?: Partial<LoggedTuning & ScrubTuning>;
  readonly screen?: Screen | undefined;
  readonly replaceLater?: ReplaceLater | undefined;
  /** Given if the state is a log. */
  readonly logged?: Pick<LoggedOptions, "rules" | "seed" | "hashLater"> | undefined;
}

export interface Stores {
  readonly journal: Log;
  readonly state: WriteBehindState | LoggedState;
  readonly snapshots: SnapshotFiles;
}

/** Undefined for a cluster whose state is not a log. */
export function logRulesOf(
  version: ClusterVersion,
  { snapshotLogBytes }: Rules,
): StreamRules | undefined {
  const constants = CONSTANTS[version].stateLog;
  return constants && { constants, snapshotLogBytes };
}

function openState(
  options: StoresOptions,
  journal: Log,
  snapshots: SnapshotFiles,
  done: (stores: Stores) => void,
): void {
  const { backend, defer, hash, logged, directory } = options;
  const parts = { backend, journal, defer, ...options.state };
  if (!logged) {
    const state = new WriteBehindState(parts);
    snapshots.attach(state);
    return done({ journal, state, snapshots });
  }
  const indexDamage = (detail: string): StorageError => damaged(`${directory}/state`, detail);
  LoggedState.open({ ...parts, ...logged, files: snapshots, hash, indexDamage }, (state) => {
    snapshots.attach(state, state);
    for (const lost of state.lacking()) snapshots.reportMissing(lost);
    scrub(state, snapshots, defer, options.state, options.screen);
    done({ journal, state, snapshots });
  });
}

/** Throws a StorageError, at once or from a callback, if the files cannot be trusted. */
export function openStores(options: StoresOptions, done: (stores: Stores) => void): void {
  const { fs, defer, hash, createWith, onDamage, replaceLater } = options;
  const logDirectory = `${options.directory}/log`;
  const files = {
    fs,
    directory: `${options.directory}/snapshots`,
    defer,
    hash,
    onDamage,
    replaceLater,
  };
  const open = (): void =>
    Log.open({ fs, directory: logDirectory, defer, ...options.log }, (journal) =>
      SnapshotFiles.open(files, !!createWith, (opened) =>
        openState(options, journal, opened, done),
      ),
    );
  if (createWith) createLog(fs, logDirectory, createWith, open);
  else open();
}
