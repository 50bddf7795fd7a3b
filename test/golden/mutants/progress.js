// What earlier runs found. Verdicts hold only for the same build, logs and harness.
import { createHash } from "node:crypto";
import { appendFileSync, existsSync, mkdirSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { CHECKOUT } from "../build.js";

const FOLDER = join(CHECKOUT, ".builds", "golden-mutants");
const TESTED = ["dist", "test/golden", "test/fixtures/golden"];

/** The list of equivalents judges verdicts and does not alter them, so it is left out. */
function testedHash() {
  const hash = createHash("sha256").update(process.version);
  hash.update(readFileSync(join(CHECKOUT, "package-lock.json")));
  for (const folder of TESTED) {
    for (const file of readdirSync(join(CHECKOUT, folder), { recursive: true }).sort()) {
      if (!/\.(js|br|txt)$/.test(file) || file === join("mutants", "targets.js")) continue;
      hash.update(`${folder}/${file}\0`).update(readFileSync(join(CHECKOUT, folder, file)));
    }
  }
  return hash.digest("hex").slice(0, 16);
}

/** A map of texts that is kept as appended lines, so an interruption loses one at the most. */
class SavedMap extends Map {
  #path;

  constructor(name) {
    super();
    mkdirSync(FOLDER, { recursive: true });
    this.#path = join(FOLDER, name);
    const saved = existsSync(this.#path) ? readFileSync(this.#path, "utf8") : "";
    for (const [, key, value] of saved.matchAll(/^(.*)\t(.*)\t$/gm)) this.set(key, value);
  }

  save(key, value) {
    this.set(key, value);
    appendFileSync(this.#path, `\n${key}\t${value}\t`);
  }
}

/** By mutant, the log that caught it, or "" if none did. */
export const openVerdicts = () => new SavedMap(`verdicts-${testedHash()}.tsv`);

/** By constant, the log that last caught a mutant of it, in any build. */
export const openHints = () => new SavedMap("hints.tsv");
