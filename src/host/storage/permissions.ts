/** Who may use a replica's files. One that is out of reach must never pass for one that is lost. */
import fs from "node:fs";
import { dirname, join, resolve } from "node:path";
import { ioFailure, StorageError } from "../../files/errors.js";
import { mismatch } from "./errors.js";

const { O_NOFOLLOW, O_NONBLOCK, O_RDONLY, R_OK, W_OK, X_OK } = fs.constants;

export function hasCode(error: unknown, ...codes: string[]): boolean {
  return codes.includes((error as NodeJS.ErrnoException).code ?? "");
}

function statOrNothing(path: string): fs.Stats | undefined {
  try {
    return fs.statSync(path);
  } catch {
    return undefined;
  }
}

/** Names what stands in the way: the path itself, or the last directory above it that can be seen. */
function refusal(action: string, path: string, cause: unknown): StorageError {
  if (!hasCode(cause, "EACCES")) return ioFailure(action, path, cause);
  let barrier = path;
  while (!statOrNothing(barrier) && barrier !== dirname(barrier)) barrier = dirname(barrier);
  const message =
    `Cannot ${action} ${path}: permission denied (EACCES). ${barrier} belongs to user ` +
    `${statOrNothing(barrier)?.uid}, and this is user ${process.geteuid?.()}. ` +
    'Run the command as that user or as root, or change the owner with "chown -R".';
  return new StorageError("io", path, message, { cause });
}

/** Undefined only if there is nothing at this path. */
export function lookAt(path: string): fs.Stats | undefined {
  try {
    return fs.statSync(path);
  } catch (error) {
    if (hasCode(error, "ENOENT", "ENOTDIR")) return undefined;
    throw refusal("reach", path, error);
  }
}

export function checkDirectory(path: string, use: "read" | "write"): void {
  try {
    fs.accessSync(path, X_OK | (use === "read" ? R_OK : W_OK));
  } catch (error) {
    throw refusal(use === "read" ? "read" : "write in", path, error);
  }
}

export type Owner = Pick<fs.Stats, "uid" | "gid">;

/**
 * The user for whom root acts in this data directory: its owner or, if it is gone or root's, that
 * of the replica's key or directory. Undefined if the process is not root's, or the replica is.
 */
export function ownerToServe(directory: string): Owner | undefined {
  if (process.geteuid?.() !== 0) return undefined;
  const home = dirname(resolve(directory));
  return [directory, join(home, "replica.key"), home]
    .map(statOrNothing)
    .find((stats) => stats && stats.uid !== 0);
}

/** Root must not be led, by a link that the replica's user has made, to files that are another's. */
export function checkLink(path: string): void {
  if (process.geteuid?.() !== 0) return;
  const link = fs.lstatSync(path, { throwIfNoEntry: false });
  if (!link?.isSymbolicLink() || link.uid === 0) return;
  const target = statOrNothing(path);
  if (!target || target.uid === link.uid) return;
  throw mismatch(
    path,
    `is a link of user ${link.uid} to a directory of user ${target.uid}, and root does ` +
      'not follow it. If it leads where it should, give it to that user with "chown -h".',
  );
}

/**
 * Gives the owner what root has made at and below a path. The owner could have put links there to
 * files that are not its own, so nothing is followed, and no file with a second name is changed.
 */
export function handOver(path: string, owner: Owner | undefined): void {
  if (!owner) return;
  try {
    const fd = fs.openSync(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK);
    try {
      const stats = fs.fstatSync(fd);
      if (stats.isDirectory()) {
        // Where the system offers it, this name stays with the directory whatever is renamed.
        const opened = [`/proc/self/fd/${fd}`].find(statOrNothing) ?? path;
        for (const name of fs.readdirSync(opened)) handOver(join(opened, name), owner);
      }
      if (stats.uid === 0 && (stats.isDirectory() || stats.nlink === 1)) {
        fs.fchownSync(fd, owner.uid, owner.gid);
      }
    } finally {
      fs.closeSync(fd);
    }
  } catch (error) {
    if (!hasCode(error, "ENOENT", "ELOOP")) throw ioFailure("change the owner of", path, error);
  }
}
