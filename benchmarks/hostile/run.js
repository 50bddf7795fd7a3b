// What f patient liars cost correct clients, beside what their crash costs. All of it is simulated.
import { table } from "../../dist/cli/output.js";
import { medianMsMax } from "../../dist/tools/sim/trial.js";
import { runJobs } from "../../scripts/jobs.js";
import { hashOf, Saved } from "../../scripts/saved.js";
import { protocolsCommand } from "../support/protocols-command.js";
import { adversariesOf, busySettingsOf, settingsOf } from "./rows.js";

const FULL = { faultCounts: [1, 2], durationMs: 120_000, worstRows: 4, busy: true };
const QUICK = { faultCounts: [1], durationMs: 40_000, worstRows: 0, busy: false };
const LONG_MS = 600_000;

const command = protocolsCommand("npm run bench:hostile --")
  .description("Simulates patient liars, and exits 1 if they cost correct clients too much.")
  .option("--quick", "only f = 1, for 40 simulated seconds, and without the busy rows")
  .parse();
const protocols = command.args.length > 0 ? command.args : undefined;
const { faultCounts, durationMs, worstRows, busy } = command.opts().quick ? QUICK : FULL;
const startMs = performance.now();
const saved = new Saved(`hostile-${hashOf(["dist", "benchmarks/hostile"])}`);

/** Gives each job with its outcome, in order. */
async function runAll(kind, jobs) {
  const outcomes = await runJobs(new URL("rows.js", import.meta.url), kind, jobs, saved);
  return jobs.map((job, i) => ({ ...job, outcome: outcomes[i] }));
}

function cellsOf({ setting, adversary, durationMs, baseline, outcome }) {
  const { served, medianMs, maxMs, delays = {}, harm } = outcome;
  const found = Object.entries(delays).flatMap(([kind, ms]) => (ms ? `${kind} ${ms}` : []));
  const times = [baseline.medianMs, medianMsMax(baseline), medianMs, maxMs];
  return [
    ...[setting.protocol, setting.faults, setting.roundTripMs, setting.role, adversary],
    ...[durationMs / 1000, baseline.perSecond.toFixed(0), `${Math.floor(100 * served)}%`],
    ...times.map((ms) => (ms ?? Infinity).toFixed(0)),
    harm > 1 ? "FALLS SHORT" : "ok",
    found.join(", "),
  ].map(String);
}

const settings = [
  ...(busy ? busySettingsOf(protocols) : []),
  ...settingsOf(protocols, faultCounts),
];
const baselines = await runAll(
  "baseline",
  settings.map((setting) => ({ setting, durationMs })),
);
const rows = await runAll(
  "attack",
  baselines.flatMap(({ setting, outcome: baseline }) =>
    adversariesOf(setting).map((adversary) => ({ setting, baseline, adversary, durationMs })),
  ),
);
const worst = rows.toSorted((a, b) => b.outcome.harm - a.outcome.harm).slice(0, worstRows);
const again = worst.map(({ outcome, ...job }) => ({
  ...job,
  durationMs: LONG_MS,
  delays: outcome.delays,
}));
rows.push(...(await runAll("attack", again)));
saved.discard();

const heading = "PROTOCOL F RTT AS ADVERSARY SECONDS CALLS/S SERVED CRASHED BOUND MEDIAN LONGEST";
console.log("Simulated. Times are in ms, and those of the correct client that fared worst.\n");
console.log(table([[...heading.split(" "), "", "DELAYS FOUND"], ...rows.map(cellsOf)]));
const short = rows.filter(({ outcome }) => outcome.harm > 1).length;
const most = (of) => Math.max(...rows.map(of));
const share = most(({ outcome, baseline }) => outcome.medianMs / medianMsMax(baseline));
console.log(
  `\n${short} of ${rows.length} rows fall short. The highest median is ${Math.round(100 * share)}% ` +
    `of its bound, and the longest call took ${Math.round(most(({ outcome }) => outcome.maxMs))} ms. ` +
    `That took ${Math.round((performance.now() - startMs) / 1000)} s.`,
);
process.exitCode = short > 0 ? 1 : 0;
