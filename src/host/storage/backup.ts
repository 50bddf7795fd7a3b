/** A backup is a folder laid out like `snapshots/`, with one certified snapshot in it. */
import fs from "node:fs";
import { dirname, join, resolve } from "node:path";
import { readManifest, snapshotBytes } from "../../core/rules/manifest.js";
import { sha256 } from "../../crypto/sha256.js";
import { syncDirectory } from "../../files/directory-sync.js";
import { attempt, StorageError } from "../../files/errors.js";
import { equalBytes } from "../../formats/bytes.js";
import type { SnapshotCertificate, SnapshotManifest } from "../../formats/generated/snapshot.js";
import { PEER_FRAME_BYTES_MAX } from "../../formats/limits.js";
import type { Domain } from "../../formats/signed-bytes.js";
import { EventGate } from "./event-gate.js";
import { INDEX_NAME, readFile, readIndex } from "./index-file.js";
import { NodeFileSystem } from "./node-file-system.js";
import { checkDirectory, lookAt } from "./permissions.js";
import { chunkName, SNAPSHOT_FORMAT } from "./snapshot-files.js";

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

export function unusable(path: string, problem: string): StorageError {
  return new StorageError("damaged", path, `${path} ${problem}. Use another copy of the snapshot.`);
}

export function malformed(folder: string): StorageError {
  return unusable(folder, "holds rows that are not a replica's state");
}

/** Whether it is there. Anything but a plain file is refused, since opening a pipe would never end. */
export function hasFile(path: string): boolean {
  const found = lookAt(path);
  if (found && !found.isFile()) throw unusable(path, "is not a file");
  return found !== undefined;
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
    const certificate = hasFile(join(folder, INDEX_NAME)) && latestCertificate(folder);
    if (certificate) return certificate;
  }
  const message = `${folder} holds no snapshot. Name a folder that "destiny backup" made.`;
  throw new StorageError("missing", folder, message);
}

export function isSigned(certificate: SnapshotCertificate, issuer: Issuer): boolean {
  return issuer.verify(snapshotBytes(issuer.domain, certificate), certificate.signature);
}

function readOpen(fd: number): Uint8Array | undefined {
  return fs.fstatSync(fd).size <= PEER_FRAME_BYTES_MAX ? fs.readFileSync(fd) : undefined;
}

/** `fd` is the chunk's file, if that is open already. */
export function readChunk(folder: string, hash: Uint8Array, fd?: number): Uint8Array {
  const path = join(folder, chunkName(hash));
  if (fd === undefined && !hasFile(path)) throw unusable(path, "is missing");
  const data =
    fd === undefined
      ? readFile(disk, path, PEER_FRAME_BYTES_MAX)
      : attempt("read", path, () => readOpen(fd));
  if (!data || !equalBytes(sha256(data), hash)) {
    throw unusable(path, "is damaged: its hash is wrong");
  }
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

/** For a folder that nobody reads until it is whole. */
export function writeInto(folder: string, name: string, data: Uint8Array): void {
  const path = join(folder, name);
  attempt("write", path, () => fs.writeFileSync(path, data, { flush: true, mode: 0o600 }));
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
