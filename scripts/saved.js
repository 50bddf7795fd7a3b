// What a long command has found so far, kept so that an interrupted run need not repeat it.
import { createHash } from "node:crypto";
import { appendFileSync, existsSync, mkdirSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

const ROOT = fileURLToPath(new URL("..", import.meta.url));

/** Names the code and data in some folders of the checkout, for results that hold only for those. */
export function hashOf(folders, counts = () => true) {
  const hash = createHash("sha256").update(process.version);
  hash.update(readFileSync(join(ROOT, "package-lock.json")));
  for (const folder of folders) {
    for (const file of readdirSync(join(ROOT, folder), { recursive: true }).sort()) {
      if (!/\.(js|c|br|txt)$/.test(file) || !counts(file)) continue;
      hash.update(`${folder}/${file}\0`).update(readFileSync(join(ROOT, folder, file)));
    }
  }
  return hash.digest("hex").slice(0, 16);
}

/** A map from texts to JSON values, kept as appended lines, so an interruption loses one at most. */
export class Saved extends Map {
  #path;

  constructor(name) {
    super();
    mkdirSync(join(ROOT, ".builds"), { recursive: true });
    this.#path = join(ROOT, ".builds", `${name}.tsv`);
    const text = existsSync(this.#path) ? readFileSync(this.#path, "utf8") : "";
    for (const [, key, value] of text.matchAll(/^(.*)\t(.*)\t$/gm))
      this.set(key, JSON.parse(value));
  }

  save(key, value) {
    this.set(key, value);
    appendFileSync(this.#path, `\n${key}\t${JSON.stringify(value)}\t`);
  }

  /** Once the command has come to its end, the next run starts afresh. */
  discard() {
    this.clear();
    rmSync(this.#path, { force: true });
  }
}
