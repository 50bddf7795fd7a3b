/** Writes a file that a user has named, so that a failure leaves the old one or the new one, whole. */
import { randomBytes } from "node:crypto";
import fs from "node:fs";
import { dirname, join, resolve } from "node:path";
import { ConfigError } from "../formats/cluster/fields.js";
import { syncDirectory } from "./directory-sync.js";
import { fileError } from "./json.js";

/** The folder is closed to us, or the file is a mount of its own, as in a container. */
const ONLY_IN_PLACE = ["EACCES", "EPERM", "EROFS", "EBUSY"];

/** Where a write to `path` would land, even through a link to a file that does not exist yet. */
function targetOf(path: string): string {
  if (fs.statSync(path, { throwIfNoEntry: false })) return fs.realpathSync.native(path);
  if (!fs.lstatSync(path, { throwIfNoEntry: false })) return path;
  return targetOf(resolve(fs.realpathSync.native(dirname(path)), fs.readlinkSync(path)));
}

function withDraft(target: string, use: (draft: string) => void): void {
  const draft = join(dirname(target), `.destiny-${randomBytes(4).toString("hex")}.tmp`);
  try {
    use(draft);
  } finally {
    if (fs.existsSync(draft)) fs.rmSync(draft);
  }
}

/**
 * Throws `ConfigError` if `replaceFile` is bound to fail. Call it before work that cannot be undone.
 * Gives what is at `path` now, so that the caller can judge whether that may be lost.
 */
export function checkOutputFile(path: string): fs.Stats | undefined {
  try {
    if (path === "") throw new ConfigError("The file's name is empty");
    const found = fs.statSync(path, { throwIfNoEntry: false });
    if (found?.isDirectory() || /[/\\]$/.test(path))
      throw fileError("write", path, { code: "EISDIR" });
    if (found) fs.accessSync(path, fs.constants.W_OK);
    else withDraft(targetOf(path), (draft) => fs.writeFileSync(draft, "", { flag: "wx" }));
    return found;
  } catch (error) {
    throw fileError("write", path, error);
  }
}

/** Follows links and keeps the file's mode. A device or a pipe is written to. Throws `ConfigError`. */
export function replaceFile(path: string, data: string | Uint8Array): void {
  const found = checkOutputFile(path);
  try {
    if (found && !found.isFile()) return fs.appendFileSync(path, data);
    const target = targetOf(path);
    try {
      withDraft(target, (draft) => {
        fs.writeFileSync(draft, data, { flag: "wx", mode: found?.mode, flush: true });
        if (found) fs.chmodSync(draft, found.mode);
        fs.renameSync(draft, target);
      });
    } catch (error) {
      if (!found || !ONLY_IN_PLACE.includes((error as NodeJS.ErrnoException).code ?? ""))
        throw error;
      return fs.writeFileSync(target, data, { flush: true });
    }
    syncDirectory(dirname(target));
  } catch (error) {
    throw fileError("write", path, error);
  }
}
