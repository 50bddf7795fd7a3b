/** A backup is a folder laid out like `snapshots/`, with one certified snapshot in it. */
import fs from "node:fs";
import { dirname, join, resolve } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import { ChunkReader } from "../../core/rules/chunks.js";
import { readManifest, snapshotBytes } from "../../core/rules/manifest.js";
import { APPLICATION_PREFIX, PROGRESS_ROW, type Row } from "../../core/rules/rows.js";
import { sha256 } from "../../crypto/sha256.js";
import { syncDirectory } from "../../files/directory-sync.js";
import { attempt, StorageError } from "../../files/errors.js";
import { equalBytes, fromKey, toKey } from "../../formats/bytes.js";
import { decode } from "../../formats/codec.js";
import type { SnapshotCertificate, SnapshotManifest } from "../../formats/generated/snapshot.js";
import { ProgressRow } from "../../formats/generated/state.js";
import type { Domain } from "../../formats/signed-bytes.js";
import { EventGate } from "./event-gate.js";
import { encodeIndex, INDEX_NAME, readIndex } from "./index-file.js";
import { NodeFileSystem } from "./node-file-system.js";
import { checkDirectory, lookAt } from "./permissions.js";
import { chunkName, readChunkFile, SNAPSHOT_FORMAT } from "./snapshot-files.js";

/** The cluster whose signature a snapshot must carry. */
export interface Issuer {
  readonly domain: Domain;
  /** Checks a signature under its execution key. */
  verify(message: Uint8Array, signature: Uint8Array): boolean;
}

/** Chunks in a folder, which are checked against the root as they are read. */
export interface Snapshot {
  readonly folder: string;
  readonly root: Uint8Array;
  readonly manifest: SnapshotManifest;
}

/** A snapshot whose certificate is valid. */
export interface Backup extends Snapshot {
  readonly certificate: SnapshotCertificate;
}

/** Only its synchronous calls are used, so nothing passes the gate. */
const disk = new NodeFileSystem(new EventGate(() => undefined));

function unusable(path: string, problem: string): StorageError {
  return new StorageError("damaged", path, `${path} ${problem}. Use another copy of the snapshot.`);
}

export function malformed(folder: string): StorageError {
  return unusable(folder, "holds rows that are not a replica's state");
}

/** The certificate of the latest snapshot in a folder, unchecked. */
export function latestCertificate(folder: string): SnapshotCertificate | undefined {
  try {
    return readIndex(disk, folder, SNAPSHOT_FORMAT)?.certificates.at(-1);
  } catch (error) {
    const isDamage = error instanceof StorageError && error.code === "damaged";
    throw isDamage ? unusable(error.path, "is damaged") : error;
  }
}

/** The same, of a folder that should be a backup. */
export function certificateIn(folder: string): SnapshotCertificate {
  if (lookAt(folder)?.isDirectory()) {
    checkDirectory(folder, "read");
    const certificate = latestCertificate(folder);
    if (certificate) return certificate;
  }
  const message = `${folder} holds no snapshot. Name a folder that "destiny backup" made.`;
  throw new StorageError("missing", folder, message);
}

export function isSigned(certificate: SnapshotCertificate, issuer: Issuer): boolean {
  return issuer.verify(snapshotBytes(issuer.domain, certificate), certificate.signature);
}

function readChunk(folder: string, hash: Uint8Array): Uint8Array {
  const path = join(folder, chunkName(hash));
  if (!lookAt(path)) throw unusable(path, "is missing");
  const data = readChunkFile(disk, folder, sha256, hash);
  if (!data) throw unusable(path, "is damaged: its hash is wrong");
  return data;
}

/** Says nothing of who made the snapshot. */
export function openSnapshot(folder: string, root: Uint8Array, height: number): Snapshot {
  return { folder, root, manifest: readManifest(readChunk(folder, root), height) };
}

export function openBackup(folder: string, issuer: Issuer): Backup {
  const certificate = certificateIn(folder);
  if (!isSigned(certificate, issuer)) {
    const message =
      `The snapshot in ${folder} is not signed by this cluster. ` +
      "Check it against the cluster file of the cluster that it was taken from.";
    throw new StorageError("mismatch", folder, message);
  }
  return { ...openSnapshot(folder, certificate.root, certificate.height), certificate };
}

/** Every row, a chunk's worth at a time. */
export function* rowsOf({ folder, manifest }: Snapshot): Generator<Row[]> {
  const reader = new ChunkReader();
  for (const hash of manifest.chunks) {
    const rows = reader.read(readChunk(folder, hash));
    if (!rows) throw malformed(folder);
    yield rows;
  }
  if (!reader.complete) throw malformed(folder);
}

/** A row of the application, under the key that the application gave it. */
export interface Entry {
  readonly key: Uint8Array;
  readonly value: Uint8Array;
}

export function entriesIn(rows: readonly Row[], prefix: Uint8Array): Entry[] {
  const start = APPLICATION_PREFIX + toKey(prefix);
  return rows
    .filter(([key]) => key.startsWith(start))
    .map(([key, value]) => ({ key: fromKey(key.slice(APPLICATION_PREFIX.length)), value }));
}

/** Reads the whole snapshot whatever the prefix, so that no damage goes unseen. */
export function* entriesOf(snapshot: Snapshot, prefix: Uint8Array): Generator<Entry[]> {
  for (const rows of rowsOf(snapshot)) yield entriesIn(rows, prefix);
}

export interface Contents {
  readonly progress: ProgressRow;
  readonly applicationRows: number;
}

/** Reads and checks all of a backup. */
export function checkBackup(backup: Snapshot): Contents {
  let progress: ProgressRow | undefined;
  let applicationRows = 0;
  for (const rows of rowsOf(backup)) {
    for (const [key, value] of rows) {
      if (key === PROGRESS_ROW) progress = decode(ProgressRow, value);
      else if (key.startsWith(APPLICATION_PREFIX)) applicationRows++;
    }
  }
  if (!progress) throw malformed(backup.folder);
  return { progress, applicationRows };
}

/** For a folder that nobody reads until it is whole. */
export function writeInto(folder: string, name: string, data: Uint8Array): void {
  const path = join(folder, name);
  attempt("write", path, () => fs.writeFileSync(path, data, { flush: true, mode: 0o600 }));
}

/** Copies into an existing folder. The index comes last, so half a copy holds no snapshot. */
export async function copySnapshot(
  { folder, certificate, manifest }: Backup,
  target: string,
  signal?: AbortSignal,
): Promise<void> {
  for (const hash of [certificate.root, ...manifest.chunks]) {
    await nextTurn();
    signal?.throwIfAborted();
    writeInto(target, chunkName(hash), readChunk(folder, hash));
  }
  syncDirectory(target);
  writeInto(target, INDEX_NAME, encodeIndex(SNAPSHOT_FORMAT, { certificates: [certificate] }));
  syncDirectory(target);
}

/** Makes the folder `target` whole or not at all, from what `fill` puts into an empty one. */
export async function createFolder<T extends Snapshot>(
  target: string,
  fill: (partial: string) => Promise<T>,
): Promise<T> {
  const partial = attempt("create", target, () => fs.mkdtempSync(`${resolve(target)}.partial-`));
  try {
    const snapshot = await fill(partial);
    attempt("create", target, () => fs.renameSync(partial, target));
    syncDirectory(dirname(resolve(target)));
    return { ...snapshot, folder: target };
  } finally {
    fs.rmSync(partial, { recursive: true, force: true });
  }
}

const COPY_TRIES_MAX = 10;

/** Copies the latest snapshot of a replica, which may be running, into an existing folder. */
export async function copyLatest(
  snapshots: string,
  issuer: Issuer,
  target: string,
  signal?: AbortSignal,
): Promise<Backup> {
  for (let tries = 1; ; tries++) {
    const { root } = latestCertificate(snapshots) ?? {};
    try {
      const backup = openBackup(snapshots, issuer);
      await copySnapshot(backup, target, signal);
      return backup;
    } catch (error) {
      // The replica deletes a snapshot's chunks once it has a later one.
      const replaced = root && !equalBytes(root, latestCertificate(snapshots)?.root);
      if (!replaced || signal?.aborted || tries === COPY_TRIES_MAX) throw error;
      for (const name of disk.list(target)) disk.remove(join(target, name));
    }
  }
}
