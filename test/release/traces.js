// Shows that a change alters no behaviour: each seed must give, line for line, the simulator's trace
// that it gives at another commit. `npm run test:traces -- [COMMIT] [--seeds N] [--protocol NAME]`
import { createHash } from "node:crypto";
import { appendFileSync, existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { parseArgs } from "node:util";
import { PROTOCOL_NAMES, replicasMin } from "../../dist/formats/protocols.js";
import { runSeed } from "../../dist/tools/sim/run-seed.js";
import { buildCommit } from "../../scripts/build-commit.js";

const SIZES = [3, 4, 5, 3, 4, 7, 3, 4, 5, 3];
const CONTEXT_LINES = 5;

/** A trace prints the names of fields and behaviours. The release has other names for these. */
const RENAMED = {
  evidence: "certifiedTip",
  linksQuery: "entriesQuery",
  links: "entries",
  recap: "catchUp",
  testimony: "report",
  testimonies: "reports",
  "false-testimony": "false-view-change",
};
const OLD_NAME = new RegExp(`(?<![\\w-])(${Object.keys(RENAMED).join("|")})(?=[={"])`, "g");

async function loadOther(folder) {
  const released = join(folder, "dist/sim/run-seed.js");
  const renames = existsSync(released);
  const path = existsSync(released) ? released : join(folder, "dist/tools/sim/run-seed.js");
  const other = await import(pathToFileURL(path));
  const rename = (line) => (renames ? line.replace(OLD_NAME, (name) => RENAMED[name]) : line);
  return (which) => traceOf(other.runSeed, which).map(rename);
}

function traceOf(run, which) {
  const lines = [];
  const { violation } = run(which, { trace: (line) => lines.push(line) });
  return [...lines, violation ? `violation of ${violation.checker}` : "passed"];
}

const hashOf = (lines) => createHash("sha256").update(lines.join("\n")).digest("hex");

function showDifference(theirs, ours) {
  let at = 0;
  while (at < ours.length && ours[at] === theirs[at]) at++;
  for (const line of ours.slice(Math.max(0, at - CONTEXT_LINES), at)) console.log(`    ${line}`);
  console.log(`  - ${theirs[at]}\n  + ${ours[at]}`);
}

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: { seeds: { type: "string", default: "50" }, protocol: { type: "string" } },
});
const seeds = Number(flags.seeds);
const protocols = PROTOCOL_NAMES.filter((name) => name === (flags.protocol ?? name));
if (!Number.isInteger(seeds) || seeds < 1 || protocols.length === 0 || positionals.length > 1) {
  console.error(`Give at most one commit, --seeds of 1 or more, and a --protocol that exists.`);
  process.exit(2);
}

const folder = buildCommit(positionals[0] ?? "HEAD");
const otherTrace = await loadOther(folder);
// The other commit's traces never change, so a later or an interrupted run need not make them again.
const record = join(folder, `traces-${hashOf([JSON.stringify(RENAMED)]).slice(0, 8)}`);
const recorded = existsSync(record) ? readFileSync(record, "utf8").split("\n") : [];

for (const protocol of protocols) {
  let [same, lines] = [0, 0];
  for (let seed = 1; seed <= seeds; seed++) {
    const replicas = Math.max(SIZES[seed % SIZES.length], replicasMin(protocol));
    const which = { protocol, replicas, seed };
    const ours = traceOf(runSeed, which);
    const entry = `${protocol} ${replicas} ${seed} ${hashOf(ours)}`;
    lines += ours.length;
    const theirs = recorded.includes(entry) ? ours : otherTrace(which);
    if (hashOf(theirs) === hashOf(ours)) {
      if (theirs !== ours) appendFileSync(record, `${entry}\n`);
      same++;
    } else {
      console.log(`${protocol}, ${replicas} replicas, seed ${seed} differs`);
      if (!process.exitCode) showDifference(theirs, ours);
      process.exitCode = 1;
    }
  }
  console.log(`${protocol}: ${same} of ${seeds} traces are the same, in ${lines} lines`);
}
