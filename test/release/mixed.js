// npm run test:mixed [-- PROTOCOL...]
// Shows that the checkout works beside the last release, as a replica and as a client.
import { parseArgs } from "node:util";
import { interruptible } from "../../dist/cli/signals.js";
import { figure, table } from "../../dist/tools/bench/report.js";
import { buildCommit, RELEASE } from "../../scripts/build-commit.js";
import { hashOf, Saved } from "../../scripts/saved.js";
import { ROOT } from "../support/cli.js";
import { loadBuild } from "./builds.js";
import { upgradeCluster } from "./upgrade.js";

const DEFAULT_PROTOCOLS = ["destiny", "dqpbft"];

const ROWS = [
  ["Replicas upgraded", (result) => result.replicas],
  ["Calls by the release's clients", (result) => result.calls[0]],
  ["Calls by the checkout's clients", (result) => result.calls[1]],
  ["Receipts checked by both builds", (result) => result.receipts],
  ["View changes in a quorum of both", (result) => result.quorums],
  ["Snapshots certified by both", (result) => result.snapshots],
  ["Rejoins from the other build", (result) => result.transfers],
  ["Height of the one final digest", (result) => result.height],
  ["Seconds", (result) => result.seconds],
];

async function check(protocol, context) {
  const startMs = performance.now();
  const elapsed = () => Math.round((performance.now() - startMs) / 1000);
  const say = (text) => console.log(`${String(elapsed()).padStart(4)} s  ${text}`);
  console.log(`${protocol}: from release ${RELEASE} to the checkout`);
  const result = await upgradeCluster(protocol, { ...context, say });
  return { ...result, seconds: elapsed() };
}

async function main(protocols, signal) {
  const release = await loadBuild("release", buildCommit());
  const checkout = await loadBuild("checkout", ROOT);
  const progress = new Saved(`mixed-${RELEASE}-${hashOf(["dist"])}`);
  const results = [];
  for (const protocol of protocols) {
    let result = progress.get(protocol);
    if (result) {
      console.log(`${protocol}: passed in an unfinished run of this build`);
    } else {
      result = await check(protocol, { release, checkout, signal });
      progress.save(protocol, result);
    }
    results.push(result);
  }
  const rows = ROWS.map(([name, pick]) => [name, ...results.map((r) => figure(pick(r)))]);
  console.log(`\n${table([["", ...protocols], ...rows])}\n`);
  console.log("No call failed, the counters are exact, and the history is linearizable.");
  progress.discard();
}

try {
  const { positionals } = parseArgs({ allowPositionals: true });
  const protocols = positionals.length > 0 ? [...new Set(positionals)] : DEFAULT_PROTOCOLS;
  await interruptible((signal) => main(protocols, signal));
} catch (error) {
  console.error(`\nFailed: ${error.message}`);
  for (let { cause } = error; cause; { cause } = cause) console.error(`  ${cause.message}`);
  // The waits of a run that was cut short are still polling.
  process.exit(1);
}
