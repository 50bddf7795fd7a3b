import fs from "node:fs";
import { attempt } from "./errors.js";

/** Windows refuses to flush a directory that is open for reading. */
export function canSyncDirectories(): boolean {
  return process.platform !== "win32";
}

/** Makes the names in a directory durable. */
export function syncDirectory(path: string): void {
  if (!canSyncDirectories()) return;
  attempt("sync", path, () => {
    const fd = fs.openSync(path, "r");
    try {
      fs.fsyncSync(fd);
    } finally {
      fs.closeSync(fd);
    }
  });
}
