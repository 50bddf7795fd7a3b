/** Keeps a data directory to one writer. The system releases a lock when its process dies. */
import fs from "node:fs";
import { join, resolve } from "node:path";
import { tryLock } from "fs-native-extensions";
import { attempt, ioFailure, StorageError } from "../../files/errors.js";
import { handOver, hasCode, lookAt, ownerToServe } from "./permissions.js";

const LOCK_NAME = "lock";

const { O_CREAT, O_NOFOLLOW, O_RDONLY, O_WRONLY } = fs.constants;
const OUT_OF_REACH = ["EACCES", "EPERM", "EROFS", "ELOOP"];

/** Some of the files whose locks say that one data directory is in use. */
class Locks {
  private readonly descriptors: number[] = [];

  constructor(private readonly directory: string) {}

  readonly release = (): void => {
    for (const fd of this.descriptors.splice(0)) fs.closeSync(fd);
  };

  /** Creates the file if need be. False if opening it fails with one of the `excused` codes. */
  exclude(path: string, excused: string[] = []): boolean {
    if (!this.take(path, false, excused)) return false;
    handOver(path, ownerToServe(this.directory));
    return true;
  }

  /** Keeps writers out, and itself writes nothing. */
  share(path: string, excused: string[] = []): void {
    this.take(path, true, ["ENOENT", "ENOTDIR", ...excused]);
  }

  /**
   * A replica of the first release has no lock inside its data but that of its database. No other
   * shows it to a process that comes by another path.
   */
  shareDatabases(): void {
    const state = join(this.directory, "state");
    if (!lookAt(state)?.isDirectory()) return;
    for (const name of attempt("list", state, () => fs.readdirSync(state))) {
      this.share(join(state, name, "LOCK"), OUT_OF_REACH);
    }
  }

  private take(path: string, shared: boolean, excused: string[]): boolean {
    let fd: number;
    try {
      fd = fs.openSync(path, O_NOFOLLOW | (shared ? O_RDONLY : O_WRONLY | O_CREAT), 0o600);
    } catch (error) {
      if (hasCode(error, ...excused)) return false;
      throw ioFailure("open", path, error);
    }
    this.descriptors.push(fd);
    const taken = attempt("lock", path, () => tryLock(fd, { shared }));
    // A rejoin may have moved the file away since it was opened.
    if (taken && lookAt(path)?.ino === fs.fstatSync(fd).ino) return true;
    const problem = "is locked: another process is using it. Stop that replica first.";
    throw new StorageError("locked", path, `${this.directory} ${problem}`);
  }
}

function holding(directory: string, take: (locks: Locks) => void): () => void {
  const locks = new Locks(resolve(directory));
  try {
    take(locks);
    return locks.release;
  } catch (error) {
    locks.release();
    throw error;
  }
}

/** The first release locks only this file. The directory that holds it may be read-only. */
function lockBeside(directory: string): string {
  return `${resolve(directory)}.lock`;
}

/** Each of these three gives the function that releases what it took. */
export function lockToWrite(directory: string): () => void {
  return holding(directory, (locks) => {
    const beside = lockBeside(directory);
    if (!locks.exclude(beside, OUT_OF_REACH)) locks.share(beside, OUT_OF_REACH);
    locks.exclude(join(directory, LOCK_NAME));
    // Not kept, since the database that is about to be opened takes its own.
    holding(directory, (databases) => databases.shareDatabases())();
  });
}

/** Works on a read-only disk. */
export function lockToRead(directory: string): () => void {
  return holding(directory, (locks) => {
    locks.share(lockBeside(directory), OUT_OF_REACH);
    locks.share(join(directory, LOCK_NAME));
    locks.shareDatabases();
  });
}

/** For a directory that has just been made, and will take the place of a locked one. */
export function lockNew(directory: string): () => void {
  return holding(directory, (locks) => locks.exclude(join(directory, LOCK_NAME)));
}
