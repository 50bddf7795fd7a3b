// The results of protocols that have passed, kept so that an interrupted run need not repeat them.
import { createHash } from "node:crypto";
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";

function hashOfBuild(dist) {
  const hash = createHash("sha256");
  const names = readdirSync(dist, { recursive: true }).filter((name) => name.endsWith(".js"));
  for (const name of names.sort()) {
    const bytes = readFileSync(join(dist, name));
    hash.update(`${name}\0${bytes.length}\0`).update(bytes);
  }
  return hash.digest("hex").slice(0, 16);
}

export class Progress {
  #dir;

  /** Results count only for the build that the checkout at `root` has now, against `release`. */
  constructor(root, release) {
    this.#dir = join(root, ".builds", `mixed-${release}-${hashOfBuild(join(root, "dist"))}`);
  }

  #fileOf(protocol) {
    return join(this.#dir, `${encodeURIComponent(protocol)}.json`);
  }

  get(protocol) {
    const file = this.#fileOf(protocol);
    return existsSync(file) ? JSON.parse(readFileSync(file, "utf8")) : undefined;
  }

  set(protocol, result) {
    const file = this.#fileOf(protocol);
    const partial = `${file}.${process.pid}`;
    mkdirSync(this.#dir, { recursive: true });
    writeFileSync(partial, JSON.stringify(result));
    renameSync(partial, file);
  }

  clear() {
    rmSync(this.#dir, { recursive: true, force: true });
  }
}
