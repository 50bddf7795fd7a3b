/** Tells the kinds of file that an application may come in. */
import { closeSync, openSync, readSync, statSync } from "node:fs";

/** The first line of every pack. */
export const PACK_HEADER = '// A Destiny application, packed by "destiny app pack".';

export function isTypeScript(path: string): boolean {
  return /\.[cm]?ts$/.test(path);
}

/** By its first line alone. Nothing is run. */
export function isPackFile(path: string): boolean {
  if (!statSync(path, { throwIfNoEntry: false })?.isFile()) return false;
  // The file may be a key that was named by mistake, and `alloc` is never pooled.
  const start = Buffer.alloc(PACK_HEADER.length);
  const fd = openSync(path, "r");
  try {
    readSync(fd, start);
  } finally {
    closeSync(fd);
  }
  return start.toString() === PACK_HEADER;
}
