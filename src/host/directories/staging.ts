/** Fills a directory with several entries, so that work which is cut short leaves none of them. */
import fs from "node:fs";
import { dirname, join, resolve } from "node:path";
import { tryLock } from "fs-native-extensions";
import { syncDirectory } from "../../files/directory-sync.js";
import { ConfigError } from "../../formats/cluster/fields.js";

const UNFINISHED = ".destiny-unfinished";

function remove(path: string): void {
  fs.rmSync(path, { recursive: true, force: true });
}

/** Removes `dir` and its parents up to `top`, stopping at one that someone has put something in. */
function removeEmpty(dir: string, top: string): void {
  for (let path = resolve(dir); path.length >= resolve(top).length; path = dirname(path)) {
    if (fs.readdirSync(path).length > 0) return;
    fs.rmdirSync(path);
  }
}

/**
 * `fill` writes into a folder aside, and gives the names to move into `dir`, in order. If it throws,
 * all is as before. What a killed process left aside is removed by the next call.
 */
export async function fillDirectory(
  dir: string,
  fill: (aside: string) => Promise<readonly string[]>,
): Promise<void> {
  const top = fs.mkdirSync(dir, { recursive: true });
  const root = join(dir, UNFINISHED);
  const aside = join(root, "files");
  fs.mkdirSync(root, { recursive: true, mode: 0o700 });
  const lock = fs.openSync(join(root, "lock"), "a", 0o600);
  if (!tryLock(lock)) {
    fs.closeSync(lock);
    throw new ConfigError(`Another command is creating ${dir}. Wait for it to end.`);
  }
  const moved: string[] = [];
  try {
    remove(aside);
    fs.mkdirSync(aside);
    for (const name of await fill(aside)) {
      fs.renameSync(join(aside, name), join(dir, name));
      moved.push(join(dir, name));
      syncDirectory(dir);
    }
    syncDirectory(dirname(resolve(dir)));
  } catch (error) {
    moved.reverse().forEach(remove);
    throw error;
  } finally {
    fs.closeSync(lock);
    remove(root);
    if (top !== undefined) removeEmpty(dir, top);
  }
}
