// `npm run golden:record [NAME...]` runs the scenarios on the release's own code, checks that each
// reaches what it claims, and writes the fixtures whose content differs. No release has
// version 2 yet, so its logs are recorded from the checkout's build.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { brotliCompressSync, brotliDecompressSync, constants } from "node:zlib";
import { buildCommit } from "../../scripts/build-commit.js";
import { CHECKOUT, loadBuild } from "./build.js";
import { decodeLog, encodeLog, folderOf, logPath, transcriptPath } from "./fixtures.js";
import { checkClaims } from "./recording/claims.js";
import { LogWriter } from "./recording/log-writer.js";
import { replay } from "./replay.js";
import { RESTORED_ROWS, restoredRows } from "./restore.js";
import { SCENARIOS } from "./scenarios/index.js";
import { transcriptLines } from "./transcript.js";

const params = { [constants.BROTLI_PARAM_QUALITY]: 9, [constants.BROTLI_PARAM_LGWIN]: 24 };
const BROTLI = {
  pack: (bytes) => brotliCompressSync(bytes, { params }),
  unpack: brotliDecompressSync,
};
const PLAIN = { pack: (bytes) => bytes, unpack: (bytes) => bytes };

/** Compares content, since compressors differ between versions of Node. True if it wrote. */
function update(path, content, { pack, unpack }) {
  if (existsSync(path) && unpack(readFileSync(path)).equals(content)) return false;
  writeFileSync(path, pack(content));
  return true;
}

async function record(name) {
  const scenario = SCENARIOS[name];
  if (!scenario) throw new Error(`No scenario is named "${name}"`);
  const build = await loadBuild(scenario.cluster.version === 2 ? CHECKOUT : buildCommit());
  const writer = new LogWriter(build, scenario.cluster);
  scenario.write(writer);

  const encoded = encodeLog(writer);
  const log = decodeLog(encoded);
  const { fingerprint, blocks: running } = replay(build, log);
  const blocks = [...running];
  checkClaims(name, writer.claims, blocks);

  const text = [...transcriptLines(log, { fingerprint, blocks }), ""].join("\n");
  mkdirSync(folderOf(name), { recursive: true });
  const written = [
    update(logPath(name), encoded, BROTLI),
    update(transcriptPath(name), Buffer.from(text), PLAIN),
  ];
  console.log(
    `${name}: ${blocks.length} blocks, ${written.includes(true) ? "written" : "unchanged"}`,
  );
}

const asked = process.argv.slice(2);
for (const name of asked.length > 0 ? asked : Object.keys(SCENARIOS)) await record(name);
if (asked.length === 0) {
  const release = await loadBuild(buildCommit());
  const written = update(RESTORED_ROWS, Buffer.from(await restoredRows(release)), PLAIN);
  console.log(`a restore: ${written ? "written" : "unchanged"}`);
}
