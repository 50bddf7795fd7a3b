/** The two ways to use a backup. Neither touches a signer. */
import fs from "node:fs";
import { join } from "node:path";
import { restoredDigest } from "../../core/rules/digest.js";
import {
  APPLICATION_PREFIX,
  KEY_PREFIX,
  keyRow,
  PROGRESS_ROW,
  type Row,
} from "../../core/rules/rows.js";
import type { StreamRules } from "../../core/rules/stream.js";
import type { StagedState } from "../../core/snapshot-store.js";
import { sha256 } from "../../crypto/sha256.js";
import { syncDirectory } from "../../files/directory-sync.js";
import { attempt } from "../../files/errors.js";
import { NO_BYTES } from "../../formats/bytes.js";
import { encode } from "../../formats/codec.js";
import { Role } from "../../formats/generated/client.js";
import { KeyRow, ProgressRow } from "../../formats/generated/state.js";
import type { Domain } from "../../formats/signed-bytes.js";
import type { Backup, Snapshot } from "./backup.js";
import { copySnapshot } from "./backup-copy.js";
import { Replacement } from "./data-directory.js";
import { INDEX_NAME } from "./index-file.js";
import { chunkName, type SnapshotFiles } from "./snapshot-files.js";
import { engineRows, progressOf, rowsOf } from "./snapshot-rows.js";
import { Steps } from "./steps.js";
import { openStorage } from "./storage.js";

/**
 * A rejoin that begins from the backup: the replica installs it as it would a fetched snapshot.
 * Gives the path of the data that was set aside, if any. Nothing moves until the copy is whole.
 */
export async function restoreReplica(
  backup: Backup,
  directory: string,
  signal?: AbortSignal,
): Promise<string | undefined> {
  const replacement = new Replacement(directory);
  try {
    await copySnapshot(backup, join(replacement.path, "snapshots"), signal);
    return replacement.commit();
  } finally {
    replacement.close();
  }
}

export interface KnownKey {
  readonly key: Uint8Array;
  readonly name: string;
  readonly revoked: boolean;
}

/** The client keys that the cluster knew when the backup was taken. */
export async function* keysOf(backup: Snapshot, signal?: AbortSignal): AsyncGenerator<KnownKey> {
  for await (const [key, { name, role }] of engineRows(backup, KeyRow, KEY_PREFIX, signal)) {
    yield { key, name, revoked: role === Role.ROLE_REVOKED };
  }
}

/** What a new cluster starts with besides the application's rows. Version 1 has none of it. */
export interface Seeding {
  /** Commands are counted on from here, if the backup's count is lower. */
  readonly sequenceMin?: number | undefined;
  readonly keepsRevoked?: boolean;
  /** How the rows are cut into segments. */
  readonly logRules?: StreamRules | undefined;
  readonly signal?: AbortSignal;
}

const KEYS_PER_WRITE = 4096;

async function* seedRows(
  backup: Snapshot,
  progress: ProgressRow,
  { keepsRevoked, signal }: Seeding,
): AsyncGenerator<Row[]> {
  const keyRows: Row[] = [];
  for await (const { key, name, revoked } of keepsRevoked ? keysOf(backup, signal) : []) {
    if (!revoked) continue;
    const row = encode(KeyRow, { name, role: Role.ROLE_REVOKED, openedAtMin: 0, opened: 0 });
    if (keyRows.push([keyRow(key), row]) === KEYS_PER_WRITE) yield keyRows.splice(0);
  }
  yield [...keyRows, [PROGRESS_ROW, encode(ProgressRow, progress)]];
  yield* rowsOf(backup, APPLICATION_PREFIX, signal);
}

/** A sweep takes its time, and the command is about to end. */
function removeUnused(snapshots: SnapshotFiles, folder: string): void {
  if (!snapshots.log) return;
  snapshots.sweep([]);
  const kept = new Set([INDEX_NAME, ...snapshots.log.hashes().map(chunkName)]);
  attempt("tidy", folder, () => {
    for (const name of fs.readdirSync(folder)) {
      if (!kept.has(name)) fs.rmSync(join(folder, name), { force: true });
    }
  });
  syncDirectory(folder);
}

/**
 * Makes the backup's application rows the state at height 0 of a replica of a new cluster. The
 * starting digest covers the backup's root and the cluster file, from which all the rest follows.
 * So replicas that were seeded differently diverge at the first block.
 */
export async function restoreGenesis(
  backup: Snapshot,
  directory: string,
  domain: Domain,
  seeding: Seeding = {},
): Promise<ProgressRow> {
  const { sequenceMin = 0, logRules, signal } = seeding;
  const old = await progressOf(backup, signal);
  const sequence = Math.max(old.sequence, sequenceMin);
  const digest = restoredDigest(sha256, domain, backup.root);
  const progress = { ...ProgressRow.decode(NO_BYTES), digest, sequence };

  const steps = new Steps();
  const storage = await openStorage({
    directory,
    cluster: domain.cluster,
    application: backup.manifest.application,
    seeding: true,
    logRules,
    onFailure: steps.fail,
    // Only an earlier restore's segments can be found damaged, and this one replaces them.
    onDamage: () => undefined,
  });
  const { snapshots } = storage;
  const folder = join(directory, "snapshots");
  try {
    // A segment that is there is not written again, so none may stay that is damaged.
    for (const hash of snapshots.log?.hashes() ?? []) snapshots.readChunk(hash);
    removeUnused(snapshots, folder);
    const staged = await steps.take<StagedState>((done) => storage.state.stage(done));
    try {
      for await (const rows of seedRows(backup, progress, seeding)) {
        await steps.take((done) => staged.write(rows, done));
        signal?.throwIfAborted();
      }
    } catch (error) {
      // Closing the storage waits until its files are gone.
      staged.abort(() => undefined);
      throw error;
    }
    await steps.take((done) => staged.commit(done));
    removeUnused(snapshots, folder);
    storage.seeded();
    return progress;
  } finally {
    await storage.close();
  }
}
