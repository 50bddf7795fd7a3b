// Folders of an application's sources, as its author has them.
import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { ROOT, scratch } from "./cli.js";

/** Writes `files`, by their relative paths, to a new folder. `installed` links destiny-bft there. */
export function project(files, { dir = scratch(), installed = false } = {}) {
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(dir, name)), { recursive: true });
    writeFileSync(join(dir, name), text);
  }
  if (installed) {
    mkdirSync(join(dir, "node_modules"), { recursive: true });
    symlinkSync(ROOT, join(dir, "node_modules/destiny-bft"));
  }
  return dir;
}

/** A module whose application answers every command with the text of `expression`. */
export function answering(expression, before = "") {
  return `${before}
    export default { name: "sample", version: 1,
      execute: (command, context) => Buffer.from(String(${expression})) };`;
}
