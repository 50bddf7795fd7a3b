// No correct leader is replaced while nothing is wrong.
import { table } from "../../dist/cli/output.js";
import { runJobs } from "../../scripts/jobs.js";
import { hashOf, Saved } from "../../scripts/saved.js";
import { protocolsCommand } from "../support/protocols-command.js";
import { CASES } from "./cases.js";

/** Of the commands that were offered, or that the processors can run. */
const SHARE_MIN = 0.75;

const { args: named } = protocolsCommand("npm run test:steady --")
  .description(
    "Simulates ten minutes without a fault, and exits 1 if a leader is replaced or too few commands run.",
  )
  .parse();
const cases = CASES.filter(({ protocol }) => named.length === 0 || named.includes(protocol));
const saved = new Saved(`steady-${hashOf(["dist", "benchmarks/steady"])}`);
const results = await runJobs(new URL("cases.js", import.meta.url), "steady", cases, saved);
saved.discard();

const passes = ({ view, share }) => view === 0 && share >= SHARE_MIN;
const rows = results.map((result, i) => {
  const { protocol, links, load } = cases[i];
  const { replicas, view, wishes, share } = result;
  const cells = [protocol, replicas, links, load, view, wishes, `${Math.round(100 * share)}%`];
  return [...cells.map(String), passes(result) ? "ok" : "FAILS"];
});
console.log("Ten simulated minutes for each row.\n");
console.log(
  table([["PROTOCOL", "N", "LINKS", "LOAD", "VIEW", "WISHES", "COMMANDS RUN", ""], ...rows]),
);
process.exitCode = results.every(passes) ? 0 : 1;
