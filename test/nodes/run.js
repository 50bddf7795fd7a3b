// npm run test:nodes [-- [--suite] [NODE NODE]]
// Runs clusters that mix two versions of Node and, with --suite, all of `npm test` on each.
// Without the paths of two programs, it takes the oldest and the newest supported from conda-forge.
import { execFileSync, spawnSync } from "node:child_process";
import { delimiter, dirname, join, resolve } from "node:path";
import { parseArgs } from "node:util";
import { ROOT } from "../support/cli.js";
import { fromConda } from "../support/conda.js";

const VERSIONS = ["20.19", "24"];

function chooseNodes(given) {
  if (given.length === 0) {
    return VERSIONS.map((version) =>
      join(fromConda(`node-${version}`, [`nodejs=${version}`]), "node"),
    );
  }
  if (given.length !== 2) throw new Error("Give the paths of two node programs, or none.");
  return given.map((path) => resolve(process.env.INIT_CWD ?? ".", path));
}

function passes(node, args, env) {
  const options = { cwd: ROOT, stdio: "inherit", env: { ...process.env, ...env } };
  return spawnSync(node, args, options).status === 0;
}

function main() {
  const options = { suite: { type: "boolean" } };
  const { values, positionals } = parseArgs({ options, allowPositionals: true });
  const nodes = chooseNodes(positionals).map((path) => ({
    path,
    version: execFileSync(path, ["--version"], { encoding: "utf8" }).trim(),
  }));
  const [one, other] = nodes.map(({ version }) => version);
  if (one === other) throw new Error(`Both programs are Node ${one}, so nothing would be mixed.`);

  const results = new Map();
  const mixed = ["--test-reporter=spec", "test/nodes/mixed.js"];
  const env = { DESTINY_TEST_NODES: JSON.stringify(nodes) };
  results.set(`Clusters that mix ${one} and ${other}`, passes(process.execPath, mixed, env));
  for (const { path, version } of values.suite ? nodes : []) {
    // Some tests start the command through its "#!" line.
    const PATH = dirname(path) + delimiter + process.env.PATH;
    results.set(`The suite on ${version}`, passes(path, ["scripts/test.js"], { PATH }));
  }
  console.log();
  for (const [what, passed] of results) console.log(`${what}: ${passed ? "passed" : "FAILED"}`);
  return [...results.values()].every(Boolean);
}

try {
  process.exitCode = main() ? 0 : 1;
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
}
