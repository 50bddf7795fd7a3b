// `npm run test:golden-mutants` changes one constant of the block rules at a time, and expects a
// golden log to fail. It takes up an interrupted run where that stopped. With arguments it changes only
// the constants whose names hold one of those words.
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { hashOf, Saved } from "../../../scripts/saved.js";
import { CHECKOUT } from "../build.js";
import { logNames } from "../fixtures.js";
import { RESTORE } from "../restore.js";
import { discoverMutants } from "./discover.js";
import { EQUIVALENTS, FILES } from "./targets.js";

const TRIAL = fileURLToPath(new URL("trial.js", import.meta.url));
const TRIAL_MS_MAX = 300_000;

/** A trial that crashes or hangs throws: only a log that fails counts as catching a mutant. */
function trial({ path, source }, logs) {
  const input = JSON.stringify({ path, source, logs });
  return JSON.parse(execFileSync(process.execPath, [TRIAL], { input, timeout: TRIAL_MS_MAX }));
}

/** Shows that the logs pass with a module that the hook gives unchanged, and times them. */
function cheapestFirst(path) {
  const names = [...logNames(), RESTORE];
  const { error, durationsMs } = trial({ path, source: readFileSync(path, "utf8") }, names);
  if (error !== undefined) throw new Error(`The golden logs fail with no mutant: ${error}`);
  return names.sort((a, b) => durationsMs[a] - durationsMs[b]);
}

function excuseOf({ name, change }) {
  return [`${name} ${change}`, name].find((key) => Object.hasOwn(EQUIVALENTS, key));
}

const dist = join(CHECKOUT, "dist");
const paths = FILES.map((file) => join(dist, file));
const mutants = discoverMutants(dist, paths);
const words = process.argv.slice(2);
const chosen = mutants.filter(
  ({ name }) => words.length === 0 || words.some((w) => name.includes(w)),
);
const logs = cheapestFirst(paths[0]);
// The list of equivalents judges verdicts and does not alter them, so it is left out.
const tested = hashOf(
  ["dist", "test/golden", "test/fixtures/golden"],
  (file) => !file.endsWith("targets.js"),
);
/** By mutant, the log that caught it, or "" if none did. */
const verdicts = new Saved(`golden-mutants-${tested}`);
/** By constant, the log that last caught a mutant of it, in any build. */
const hints = new Saved("golden-mutants-hints");
const problems = [];

for (const mutant of chosen) {
  const { id, name } = mutant;
  if (!verdicts.has(id)) {
    const hinted = logs.filter((log) => log === hints.get(name));
    const { caughtBy = "" } = trial(mutant, [...new Set([...hinted, ...logs])]);
    verdicts.save(id, caughtBy);
    if (caughtBy && caughtBy !== hints.get(name)) hints.save(name, caughtBy);
  }
  const [caughtBy, excuse] = [verdicts.get(id), excuseOf(mutant)];
  if (caughtBy) console.log(`caught      ${id}, by ${caughtBy}`);
  else console.log(excuse ? `equivalent  ${id}. ${EQUIVALENTS[excuse]}` : `SURVIVED    ${id}`);
  if (!caughtBy && !excuse) problems.push(`${id} survived. Add a case on its boundary.`);
  if (caughtBy && excuse) problems.push(`${id} is listed as an equivalent, but was caught.`);
}

const excused = new Set(mutants.map(excuseOf));
for (const key of Object.keys(EQUIVALENTS).filter((listed) => !excused.has(listed))) {
  problems.push(`${key} is listed as an equivalent, but is no mutant.`);
}

const caught = chosen.filter(({ id }) => verdicts.get(id)).length;
console.log(`\n${chosen.length} mutants: ${caught} caught, ${chosen.length - caught} not`);
for (const problem of problems) console.error(problem);
process.exitCode = problems.length > 0 ? 1 : 0;
