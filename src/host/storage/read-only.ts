/** Ways to open a replica's log and state that leave its files as they are. */
import fs from "node:fs";
import { join, resolve } from "node:path";
import { attempt, StorageError } from "../../files/errors.js";
import type { Defer, FileSystem } from "./file-system.js";
import { INDEX_NAME } from "./index-file.js";

/** Reads pass, and writes are dropped. So the log's recovery finds its end, and repairs nothing. */
export function withoutWrites(disk: FileSystem, defer: Defer): FileSystem {
  const skip = (): void => undefined;
  return {
    open: (path) => ({
      ...disk.open(path, "read"),
      write: skip,
      truncate: skip,
      sync: (done) => defer(0, done),
    }),
    list: (directory) => disk.list(directory),
    rename: skip,
    remove: skip,
    syncDirectory: (_directory, done) => defer(0, done),
  };
}

const TABLE = /^\d+\.(ldb|sst)$/;
const CHANGING = /^(CURRENT|MANIFEST-\d+|\d+\.log)$/;

function linkOrCopy(from: string, to: string): void {
  try {
    fs.symlinkSync(from, to);
  } catch {
    // Windows lets few users make links.
    fs.copyFileSync(from, to);
  }
}

/**
 * LevelDB writes whenever it opens a database, and deletes what it finds damaged. This gives it one
 * to work on in the empty directory `to`: links to the tables, which never change, and copies of the
 * few other files. Gives the paths of the original tables.
 */
export function mirrorState(from: string, generation: number, to: string): string[] {
  const [source, target] = [resolve(from, `${generation}`), join(to, `${generation}`)];
  const copy = (path: string, copyPath: string): void =>
    attempt("copy", path, () => {
      fs.copyFileSync(path, copyPath);
      fs.chmodSync(copyPath, 0o600);
    });
  attempt("create", target, () => fs.mkdirSync(target));
  copy(join(from, INDEX_NAME), join(to, INDEX_NAME));
  const tables: string[] = [];
  for (const name of attempt("list", source, () => fs.readdirSync(source))) {
    const path = join(source, name);
    if (CHANGING.test(name)) copy(path, join(target, name));
    if (!TABLE.test(name)) continue;
    attempt("copy", path, () => linkOrCopy(path, join(target, name)));
    tables.push(path);
  }
  return tables;
}

/** What LevelDB said, only in its diary, of writes that it skipped on opening a database. */
export function skippedWrites(database: string): string | undefined {
  const path = join(database, "LOG");
  const diary = attempt("read", path, () => fs.readFileSync(path, "latin1"));
  return /Corruption: .*/.exec(diary)?.[0];
}

/** An error about the mirror, in the words of the original. */
export function unmirrored(error: unknown, mirror: string, original: string): unknown {
  if (!(error instanceof StorageError) || error.code === "io") return error;
  const [path, message] = [error.path, error.message].map((s) => s.replaceAll(mirror, original));
  return new StorageError(error.code, path as string, message as string);
}
