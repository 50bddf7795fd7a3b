/** A replica's `data/`: its marker, its lock, and setting it aside for a rejoin. */
import fs from "node:fs";
import { dirname, join, resolve } from "node:path";
import { tryLock } from "fs-native-extensions";
import * as z from "zod/mini";
import { syncDirectory } from "../../files/directory-sync.js";
import { attempt, StorageError } from "../../files/errors.js";
import { damaged, missing, tooNew } from "./errors.js";

const VERSION = 1;
const MARKER_NAME = "format.json";
const PARTS = ["log", "state", "snapshots"] as const;

const markerSchema = z.object({
  version: z.number(),
  /** Recorded at the first start, once the parts have their files. */
  owner: z.optional(z.object({ cluster: z.string(), application: z.string() })),
  /** Set from an operator's rejoin until the log has taken it over. */
  rejoin: z.boolean(),
});

export type Marker = z.infer<typeof markerSchema>;

export function writeMarker(directory: string, marker: Marker): void {
  const path = join(directory, MARKER_NAME);
  attempt("write", path, () => {
    fs.writeFileSync(`${path}.tmp`, `${JSON.stringify(marker, null, 2)}\n`, { flush: true });
    fs.renameSync(`${path}.tmp`, path);
  });
  syncDirectory(directory);
}

/** Reads the marker, and checks that every part is there. */
export function readMarker(directory: string): Marker {
  const path = join(directory, MARKER_NAME);
  for (const needed of [directory, path]) if (!fs.existsSync(needed)) throw missing(needed);
  const text = attempt("read", path, () => fs.readFileSync(path, "utf8"));
  let json: { version?: unknown } | null;
  try {
    json = JSON.parse(text) as typeof json;
  } catch {
    throw damaged(path, "it is not JSON");
  }
  const version = json?.version;
  if (typeof version === "number" && version > VERSION) throw tooNew(path, version, VERSION);
  const marker = markerSchema.safeParse(json);
  if (!marker.success) throw damaged(path, "a field is missing or wrong");
  for (const part of PARTS) {
    if (!fs.existsSync(join(directory, part))) throw missing(join(directory, part));
  }
  return marker.data;
}

/** Makes an empty data directory. Refuses one that holds anything. */
export function createDataDirectory(directory: string, { rejoin = false } = {}): void {
  attempt("create", directory, () => {
    fs.mkdirSync(directory, { recursive: true, mode: 0o700 });
    if (contentsOf(directory).length > 0) {
      const message = `${directory} already holds data. Choose another directory.`;
      throw new StorageError("mismatch", directory, message);
    }
    for (const part of PARTS) fs.mkdirSync(join(directory, part), { mode: 0o700 });
  });
  syncDirectory(directory);
  writeMarker(directory, { version: VERSION, rejoin });
  syncDirectory(dirname(resolve(directory)));
}

/**
 * Takes the lock, and gives the function that releases it. The system releases it when the process
 * dies. The file lies beside the directory, so that it outlasts a rejoin or a deletion.
 */
export function lockDataDirectory(directory: string): () => void {
  const path = `${resolve(directory)}.lock`;
  const fd = attempt("open", path, () => fs.openSync(path, "a", 0o600));
  try {
    if (attempt("lock", path, () => tryLock(fd))) return () => fs.closeSync(fd);
    const message = `${directory} is locked: another process is using it. Stop that replica first.`;
    throw new StorageError("locked", path, message);
  } catch (error) {
    fs.closeSync(fd);
    throw error;
  }
}

/**
 * Sets aside whatever is left of a data directory, and makes an empty one whose first start is a
 * rejoin. `fill` runs before the lock is released. Gives the path of what was set aside, if any.
 */
export function prepareRejoin(directory: string, fill?: () => void): string | undefined {
  const unlock = lockDataDirectory(directory);
  try {
    const aside = setAside(resolve(directory));
    createDataDirectory(directory, { rejoin: true });
    fill?.();
    return aside;
  } finally {
    unlock();
  }
}

/** The names in a directory, but for those that a volume has anyway and data that was set aside. */
function contentsOf(directory: string): string[] {
  return fs.readdirSync(directory).filter((name) => !/^(lost\+found|old-\d+)$/.test(name));
}

function unusedPath(prefix: string): string {
  let number = 1;
  while (fs.existsSync(`${prefix}${number}`)) number++;
  return `${prefix}${number}`;
}

function setAside(directory: string): string | undefined {
  return attempt("set aside", directory, () => {
    const names = fs.existsSync(directory) ? contentsOf(directory) : [];
    if (names.length === 0) return undefined;
    const beside = unusedPath(`${directory}.old-`);
    if (renameUnlessVolume(directory, beside)) return beside;
    const within = unusedPath(join(directory, "old-"));
    fs.mkdirSync(within, { mode: 0o700 });
    for (const name of names) fs.renameSync(join(directory, name), join(within, name));
    return within;
  });
}

/** A mount point cannot be renamed, and renaming a link would put the new data on another disk. */
function renameUnlessVolume(directory: string, to: string): boolean {
  if (fs.lstatSync(directory).isSymbolicLink()) return false;
  try {
    fs.renameSync(directory, to);
    return true;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "EBUSY") return false;
    throw error;
  }
}
