// Real storage in a temporary directory.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createDataDirectory } from "../../dist/host/storage/data-directory.js";
import { openStorage } from "../../dist/host/storage/storage.js";

/** Gives a new data directory and the way to open it. Both are cleaned up when the test ends. */
export function realStorage(t) {
  const parent = mkdtempSync(join(tmpdir(), "destiny-storage-"));
  const directory = join(parent, "data");
  const opened = [];
  t.after(async () => {
    for (const storage of opened) await storage.close();
    rmSync(parent, { recursive: true });
  });
  createDataDirectory(directory);
  const onFailure = (error) => {
    throw error;
  };
  const open = async (options) => {
    const defaults = { directory, cluster: new Uint8Array(32), application: "kv", onFailure };
    opened.push(await openStorage({ ...defaults, onDamage: onFailure, ...options }));
    return opened.at(-1);
  };
  return { directory, open };
}

/** Awaits a call whose last argument is its callback. */
export function call(object, method, ...args) {
  return new Promise((resolve) => object[method](...args, resolve));
}

export function scan(store, range) {
  const all = { start: "", end: "\xff", rowsMax: 1e6, bytesMax: 1e9 };
  return new Promise((resolve) => {
    store.scan({ ...all, ...range }, (rows, more) => {
      resolve({ rows: rows.map(([key, value]) => [key, [...value]]), more });
    });
  });
}
