/**
 * The disk, as the log and the snapshot files see it. The real replica and the simulator each
 * provide one.
 *
 * Reads see writes at once. A crash may drop or tear whatever was written to a file after its last
 * finished sync began, and may undo any creation, renaming or removal in a directory after that
 * directory's. A renaming happens wholly or not at all.
 *
 * A call that fails throws. A sync that fails never calls `done`, and the host stops the replica.
 * Callbacks run later, never from within the call that took them.
 */
export interface FileSystem {
  /** "create" makes an empty file, whether or not there was one. The others need it to exist. */
  open(path: string, mode: "read" | "write" | "create"): File;
  /** The names in a directory, in any order. */
  list(directory: string): string[];
  /** Within one directory. Replaces `to`. */
  rename(from: string, to: string): void;
  remove(path: string): void;
  syncDirectory(directory: string, done: () => void): void;
}

export interface File {
  size(): number;
  /** A fresh copy, shorter than `length` only at the end of the file. */
  read(offset: number, length: number): Uint8Array;
  /** Writes all of the parts, one after another. Nobody modifies them afterwards. */
  write(offset: number, parts: readonly Uint8Array[]): void;
  /** Neither this nor a write while a sync is under way. */
  truncate(size: number): void;
  /** If the sync fails, `undo` runs instead of `done`, just before the replica stops. */
  sync(done: () => void, undo?: () => void): void;
  /** Not while a sync is under way. */
  close(): void;
}

/** Runs `run` as an event of its own. A delay of 0 means after the input at hand. */
export type Defer = (delayMs: number, run: () => void) => void;
