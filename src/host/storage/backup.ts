/** A backup is a folder laid out like `snapshots/`, with one certified snapshot in it. */
import fs from "node:fs";
import { dirname, join, resolve } from "node:path";
import { ChunkReader } from "../../core/rules/chunks.js";
import { malformed, readManifest, snapshotBytes } from "../../core/rules/manifest.js";
import { APPLICATION_PREFIX, PROGRESS_ROW, type Row } from "../../core/rules/rows.js";
import { sha256 } from "../../crypto/sha256.js";
import { syncDirectory } from "../../files/directory-sync.js";
import { attempt, StorageError } from "../../files/errors.js";
import { equalBytes } from "../../formats/bytes.js";
import { decode } from "../../formats/codec.js";
import type { SnapshotCertificate, SnapshotManifest } from "../../formats/generated/snapshot.js";
import { ProgressRow } from "../../formats/generated/state.js";
import type { Domain } from "../../formats/signed-bytes.js";
import { EventGate } from "./event-gate.js";
import { encodeIndex, INDEX_NAME, readIndex, TEMPORARY_SUFFIX } from "./index-file.js";
import { NodeFileSystem } from "./node-file-system.js";
import { chunkName, readChunkFile, SNAPSHOT_FORMAT } from "./snapshot-files.js";

/** The cluster whose signature a snapshot must carry. */
export interface Issuer {
  readonly domain: Domain;
  /** Checks a signature under its execution key. */
  verify(message: Uint8Array, signature: Uint8Array): boolean;
}

/** A snapshot whose certificate is valid. Its chunks are checked as they are read. */
export interface Backup {
  readonly folder: string;
  readonly certificate: SnapshotCertificate;
  readonly manifest: SnapshotManifest;
}

/** Only its synchronous calls are used, so nothing passes the gate. */
const disk = new NodeFileSystem(new EventGate(() => undefined));

function unusable(path: string, problem: string): StorageError {
  return new StorageError("damaged", path, `${path} ${problem}. Use another copy of the snapshot.`);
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

function readChunk(folder: string, hash: Uint8Array): Uint8Array {
  const path = join(folder, chunkName(hash));
  if (!fs.existsSync(path)) throw unusable(path, "is missing");
  const data = readChunkFile(disk, folder, sha256, hash);
  if (!data) throw unusable(path, "is damaged: its hash is wrong");
  return data;
}

export function openBackup(folder: string, issuer: Issuer): Backup {
  const isFolder = fs.statSync(folder, { throwIfNoEntry: false })?.isDirectory();
  const certificate = isFolder ? latestCertificate(folder) : undefined;
  if (!certificate) {
    const message = `${folder} holds no snapshot. Name a folder that "destiny backup" made.`;
    throw new StorageError("missing", folder, message);
  }
  if (!issuer.verify(snapshotBytes(issuer.domain, certificate), certificate.signature)) {
    const message =
      `The snapshot in ${folder} is not signed by this cluster. ` +
      "Check it against the cluster file of the cluster that it was taken from.";
    throw new StorageError("mismatch", folder, message);
  }
  const manifest = readManifest(readChunk(folder, certificate.root), certificate.height);
  return { folder, certificate, manifest };
}

/** Every row, a chunk's worth at a time. */
export function* rowsOf({ folder, manifest }: Backup): Generator<Row[]> {
  const reader = new ChunkReader();
  for (const hash of manifest.chunks) {
    const rows = reader.read(readChunk(folder, hash));
    if (!rows) throw malformed(manifest.height);
    yield rows;
  }
  if (!reader.complete) throw malformed(manifest.height);
}

export interface Contents {
  readonly progress: ProgressRow;
  readonly applicationRows: number;
}

/** Reads and checks all of a backup. */
export function checkBackup(backup: Backup): Contents {
  let progress: ProgressRow | undefined;
  let applicationRows = 0;
  for (const rows of rowsOf(backup)) {
    for (const [key, value] of rows) {
      if (key === PROGRESS_ROW) progress = decode(ProgressRow, value);
      else if (key.startsWith(APPLICATION_PREFIX)) applicationRows++;
    }
  }
  if (!progress) throw malformed(backup.manifest.height);
  return { progress, applicationRows };
}

/** Copies into an existing folder. The index comes last, so half a copy holds no snapshot. */
export function copySnapshot({ folder, certificate, manifest }: Backup, target: string): void {
  const write = (name: string, data: Uint8Array): void => {
    const path = join(target, name);
    attempt("write", path, () => {
      fs.writeFileSync(path + TEMPORARY_SUFFIX, data, { flush: true, mode: 0o600 });
      fs.renameSync(path + TEMPORARY_SUFFIX, path);
    });
  };
  for (const hash of [certificate.root, ...manifest.chunks]) {
    write(chunkName(hash), readChunk(folder, hash));
  }
  syncDirectory(target);
  write(INDEX_NAME, encodeIndex(SNAPSHOT_FORMAT, { certificates: [certificate] }));
  syncDirectory(target);
}

const COPY_TRIES_MAX = 10;

/** Makes the folder `target` from the latest snapshot of a replica, which may be running. */
export function writeBackup(snapshots: string, issuer: Issuer, target: string): Backup {
  for (let tries = 1; ; tries++) {
    const { root } = latestCertificate(snapshots) ?? {};
    const partial = attempt("create", target, () => fs.mkdtempSync(`${resolve(target)}.partial-`));
    try {
      const backup = openBackup(snapshots, issuer);
      copySnapshot(backup, partial);
      attempt("create", target, () => fs.renameSync(partial, target));
      syncDirectory(dirname(resolve(target)));
      return { ...backup, folder: target };
    } catch (error) {
      fs.rmSync(partial, { recursive: true, force: true });
      // The replica deletes a snapshot's chunks once it has a later one.
      const replaced = root && !equalBytes(root, latestCertificate(snapshots)?.root);
      if (!replaced || tries === COPY_TRIES_MAX) throw error;
    }
  }
}
