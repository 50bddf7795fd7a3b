/** The two ways to use a backup. Neither touches a signer. */
import { join } from "node:path";
import { restoredDigest } from "../../core/rules/digest.js";
import {
  APPLICATION_PREFIX,
  KEY_PREFIX,
  keyRow,
  prefixEnd,
  PROGRESS_ROW,
  type Row,
} from "../../core/rules/rows.js";
import type { StagedState } from "../../core/snapshot-store.js";
import { sha256 } from "../../crypto/sha256.js";
import { fromKey, NO_BYTES } from "../../formats/bytes.js";
import { decode, encode, type Schema } from "../../formats/codec.js";
import { Role } from "../../formats/generated/client.js";
import { KeyRow, ProgressRow } from "../../formats/generated/state.js";
import type { Domain } from "../../formats/signed-bytes.js";
import { type Backup, copySnapshot, malformed, rowsOf, type Snapshot } from "./backup.js";
import { Replacement } from "./data-directory.js";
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

/** The engine's rows come first, so this reads little of a large backup. */
function* engineRows<T>(
  backup: Snapshot,
  schema: Schema<T>,
  prefix: string,
): Generator<[Uint8Array, T]> {
  const end = prefixEnd(prefix);
  for (const rows of rowsOf(backup)) {
    for (const [key, value] of rows) {
      if (key >= end) return;
      if (key < prefix) continue;
      const row = decode(schema, value);
      if (!row) throw malformed(backup.folder);
      yield [fromKey(key.slice(prefix.length)), row];
    }
  }
}

/** The client keys that the cluster knew when the backup was taken. */
export function* keysOf(backup: Snapshot): Generator<KnownKey> {
  for (const [key, { name, role }] of engineRows(backup, KeyRow, KEY_PREFIX)) {
    yield { key, name, revoked: role === Role.ROLE_REVOKED };
  }
}

/** What a new cluster starts with besides the application's rows. Version 1 has neither. */
export interface Seeding {
  /** Commands are counted on from here, if the backup's count is lower. */
  readonly sequenceMin?: number | undefined;
  readonly keepsRevoked?: boolean;
  readonly signal?: AbortSignal;
}

const KEYS_PER_WRITE = 4096;

function* seedRows(backup: Snapshot, progress: ProgressRow, seeding: Seeding): Generator<Row[]> {
  const keyRows: Row[] = [];
  for (const { key, name, revoked } of seeding.keepsRevoked ? keysOf(backup) : []) {
    if (!revoked) continue;
    const row = encode(KeyRow, { name, role: Role.ROLE_REVOKED, openedAtMin: 0, opened: 0 });
    if (keyRows.push([keyRow(key), row]) === KEYS_PER_WRITE) yield keyRows.splice(0);
  }
  yield [...keyRows, [PROGRESS_ROW, encode(ProgressRow, progress)]];
  for (const rows of rowsOf(backup)) {
    yield rows.filter(([key]) => key.startsWith(APPLICATION_PREFIX));
  }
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
  const { sequenceMin = 0, signal } = seeding;
  const [[, old] = []] = engineRows(backup, ProgressRow, PROGRESS_ROW);
  if (!old) throw malformed(backup.folder);
  const sequence = Math.max(old.sequence, sequenceMin);
  const digest = restoredDigest(sha256, domain, backup.root);
  const progress = { ...ProgressRow.decode(NO_BYTES), digest, sequence };

  const steps = new Steps();
  const storage = await openStorage({
    directory,
    cluster: domain.cluster,
    application: backup.manifest.application,
    seeding: true,
    onFailure: steps.fail,
    onDamage: steps.fail,
  });
  try {
    const staged = await steps.take<StagedState>((done) => storage.state.stage(done));
    try {
      for (const rows of seedRows(backup, progress, seeding)) {
        await steps.take((done) => staged.write(rows, done));
        signal?.throwIfAborted();
      }
    } catch (error) {
      // Closing the storage waits until its files are gone.
      staged.abort(() => undefined);
      throw error;
    }
    await steps.take((done) => staged.commit(done));
    storage.seeded();
    return progress;
  } finally {
    await storage.close();
  }
}
