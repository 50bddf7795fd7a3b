/** Reads and creates the small JSON files that people handle. */
import { randomBytes } from "node:crypto";
import fs from "node:fs";
import { dirname } from "node:path";
import { type Cluster, parseCluster, toJson } from "../formats/cluster/cluster.js";
import { ConfigError } from "../formats/cluster/fields.js";
import { parseJson } from "../formats/cluster/json-text.js";
import { KIB, MIB } from "../formats/limits.js";
import { conceal, isFileText } from "../formats/secrets.js";
import { syncDirectory } from "./directory-sync.js";
import { StorageError } from "./errors.js";

const FILE_BYTES_MAX = 16 * MIB;

const CAUSES: Record<string, string> = {
  ENOENT: "there is no such file or directory. Check the path",
  ENOTDIR: "part of the path is not a directory. Check the path",
  EISDIR: "it is a directory. Name a file",
  EACCES: "permission denied. Check its owner and mode",
  EEXIST: "it already exists, and is never overwritten. Choose another name",
  ENAMETOOLONG: "the name is too long. Check the path",
  ELOOP: "its links go round in a circle. Check the path",
  ENOSPC: "the disk is full. Free some space",
  EROFS: "the file system is read-only. Choose another place",
};

/** A path that leads nowhere may be no path at all, but a key that was given in its place. */
export function fileError(action: string, path: string, cause: unknown): ConfigError {
  if (cause instanceof ConfigError) return cause;
  if (cause instanceof StorageError) return new ConfigError(cause.message, { cause });
  const { code = "", message } = cause as NodeJS.ErrnoException;
  if (fs.existsSync(path) || (conceal(path) === path && !isFileText(path))) {
    return new ConfigError(`Cannot ${action} ${path}: ${CAUSES[code] ?? message}`, { cause });
  }
  // The cause is left out, because it holds the path too.
  return new ConfigError(
    isFileText(path)
      ? `Cannot ${action} a file: its text was given in place of its path. Give the path; ` +
          `a program may also pass what JSON.parse makes of the text`
      : `Cannot ${action} ${conceal(path)}: ${CAUSES[code] ?? code}`,
  );
}

/**
 * Reads piece by piece, because a pipe or a device has no size to check first. The file may be a
 * secret, so its bytes stay out of Node's shared pool.
 */
function readBounded(path: string, bytesMax: number): Uint8Array {
  const fd = fs.openSync(path, "r");
  try {
    const { size } = fs.fstatSync(fd);
    let buffer = new Uint8Array(0);
    for (let total = 0; Math.max(total, size) <= bytesMax;) {
      if (total === buffer.length) {
        const full = buffer;
        buffer = new Uint8Array(Math.min(Math.max(size, 2 * total, 4 * KIB), bytesMax) + 1);
        buffer.set(full);
      }
      const length = fs.readSync(fd, buffer.subarray(total));
      if (length === 0) return buffer.subarray(0, total);
      total += length;
    }
    throw new ConfigError(
      `${path} is larger than the limit of ${bytesMax} bytes. Is it the right file?`,
    );
  } finally {
    fs.closeSync(fd);
  }
}

/** Accepts UTF-8 and UTF-16, with or without a byte-order mark. Throws `ConfigError`. */
export function readJsonFile(path: string, bytesMax = FILE_BYTES_MAX): unknown {
  try {
    return parseJson(readBounded(path, bytesMax), path);
  } catch (error) {
    throw fileError("read", path, error);
  }
}

/** False if the file system has no hard links, as on most memory sticks. */
function tryLink(from: string, to: string): boolean {
  try {
    fs.linkSync(from, to);
    return true;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "EEXIST") throw error;
    return false;
  }
}

/** The file appears whole and durable, or not at all. An existing one is never replaced. */
export function createJsonFile(path: string, value: unknown, { secret = false } = {}): void {
  const draft = `${path}.${randomBytes(4).toString("hex")}.tmp`;
  // Given a string, Node would copy it into its shared pool.
  const text = new TextEncoder().encode(`${JSON.stringify(toJson(value), undefined, 2)}\n`);
  const options = { flag: "wx", mode: secret ? 0o600 : 0o644, flush: true };
  try {
    try {
      fs.writeFileSync(draft, text, options);
      if (!tryLink(draft, path)) fs.writeFileSync(path, text, options);
    } finally {
      if (fs.existsSync(draft)) fs.rmSync(draft);
    }
    syncDirectory(dirname(path));
  } catch (error) {
    throw fileError("create", path, error);
  }
}

/** Takes a path, the file's parsed JSON, or a `Cluster`. */
export function loadCluster(source: string | object): Cluster {
  return typeof source === "string"
    ? parseCluster(readJsonFile(source), source)
    : parseCluster(source);
}
