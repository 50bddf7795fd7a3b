/** report.html: one file, with no script and nothing to fetch. */
import { caseKey, describeCase } from "../case.js";
import { casesOf, type Suite, SUITES } from "../experiments.js";
import { REGIONS } from "../model/regions.js";
import { lookupIn, type Results, type Run } from "../results.js";
import * as charts from "./charts.js";
import { claimsTable } from "./claims.js";
import { busiest, count, NOT_RUN, type Table } from "./figures.js";
import { escape, htmlTable } from "./markup.js";
import { type Plot, renderPlot } from "./plot.js";

const STYLE = `
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 1140px; margin: 0 auto; padding: 16px; }
p { max-width: 52em; overflow-wrap: anywhere; }
h2 { margin-top: 2em; border-bottom: 1px solid #ddd; }
.notice { background: #fff6dd; border-left: 4px solid #e08a00; padding: 8px 12px; }
.plots { display: flex; flex-wrap: wrap; gap: 12px; margin: 12px 0; }
svg { max-width: 100%; height: auto; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: 4px 12px; border-bottom: 1px solid #e4e4e4; }
.figures :is(th, td):not(:first-child) { text-align: right; white-space: nowrap; }
summary { cursor: pointer; }`;

function plots(list: readonly Plot[]): string {
  return `<div class="plots">${list.map(renderPlot).join("")}</div>`;
}

function section(title: string, introduction: string, ...parts: string[]): string {
  return [`<h2>${title}</h2>`, `<p>${introduction}</p>`, ...parts].join("\n");
}

function experimentSections(suite: Suite, results: Results): string[] {
  const find = lookupIn(results);
  const { size, failure, batch } = charts.sweepsOf(suite, find);
  const sweep = (one: charts.Sweep): string =>
    plots(charts.sweepPlots(one)) + htmlTable(charts.sweepTable(one), "figures");
  return [
    section(
      "The paper's claims",
      "The paper is Arun and Ravindran, “Scalable Byzantine Fault Tolerance via Partial " +
        "Decentralization”. It measured Go code on rented machines, at up to 301 replicas.",
      htmlTable(claimsTable(suite, find)),
    ),
    section(
      "Cluster size",
      "Replicas are spread over ten regions. Clients put 512-byte values in batches of 200, in a " +
        "closed loop that is sized to keep the cluster busy, so latency includes queueing. A line " +
        "ends where larger cases were not run.",
      sweep(size),
    ),
    section(
      "With f replicas failed",
      "The same, with as many replicas down as each protocol tolerates: just under half for the " +
        "four that use a trusted signer, and just under a third for the others.",
      sweep(failure),
    ),
    section("Batch size", `The same, at N = ${suite.replicas} with none failed.`, sweep(batch)),
    section(
      "Timeline",
      "Each replica starts with one client. The clients double everywhere but in South East Asia, " +
        "and later one replica is killed.",
      plots([charts.timelinePlot(suite, find)]),
      htmlTable(charts.timelineTable(suite, find), "figures"),
    ),
    section(
      "Analytical model",
      "The paper's formulas for the most that links of 1 Gbit/s allow, with state messages of 250 " +
        "bytes. These curves are calculated, not simulated.",
      plots(charts.analyticalPlots()),
    ),
  ];
}

function runsTable(runs: readonly Run[]): Table {
  const setting = ["Case", "Regions", "Mbit/s", "Value bytes", "Clients"];
  return {
    head: [...setting, "Simulated commands/s", "p50 ms", "p99 ms", "Busiest resource"],
    rows: runs.map((run) => {
      const { regions, linkMbps, payloadBytes, clients } = run.case;
      const where = regions.join() === REGIONS.join() ? "all ten" : regions.join(", ");
      const row = [describeCase(run.case), where, ...[linkMbps, payloadBytes, clients].map(String)];
      if (run.status !== "simulated") {
        return [...row, run.status === "failed" ? "failed" : NOT_RUN, "", "", run.reason];
      }
      const { commandsPerSecond, latencyMs } = run.measurement;
      const figures = [commandsPerSecond, latencyMs.p50, latencyMs.p99].map(count);
      return [...row, ...figures, busiest(run.measurement)];
    }),
  };
}

function notices({ suite, runs }: Results): string[] {
  const known = new Set(runs.map((run) => caseKey(run.case)));
  const pending = (suite ? casesOf(SUITES[suite]) : []).filter((lab) => !known.has(caseKey(lab)));
  const failed = runs.filter((run) => run.status === "failed");
  return [
    suite === "quick" && "This is a quick run at small sizes. It cannot test the paper's claims.",
    pending.length > 0 && `Cases still to run: ${pending.length}. The same command resumes.`,
    failed.length > 0 && `Cases that failed: ${failed.length}. The last table gives the reasons.`,
  ].filter((notice) => notice !== false);
}

export function renderReport(results: Results): string {
  const { suite, release, calibration, runs } = results;
  const sorted = runs.toSorted(
    ({ case: a }, { case: b }) =>
      a.protocol.localeCompare(b.protocol, "en") ||
      a.replicas - b.replicas ||
      a.failed - b.failed ||
      a.batch - b.batch,
  );
  const body = [
    "<h1>Destiny lab: simulated results</h1>",
    `<p class="notice"><strong>Every figure of ours is simulated.</strong> The protocol code of ` +
      `release ${escape(release)} ran on modelled machines and links, with CPU costs measured on ` +
      `${escape(calibration.machine)}. The assumptions are in docs/lab.md.</p>`,
    ...notices(results).map((notice) => `<p class="notice">${escape(notice)}</p>`),
    ...(suite ? experimentSections(SUITES[suite], results) : []),
    section(
      "Every case",
      "Each client keeps one batch in flight. The last column is for the busiest replica. Where " +
        "it is well below 100%, the limit is the number of clients or the protocol's round trips.",
      `<details${suite ? "" : " open"}><summary>Cases: ${runs.length}</summary>`,
      htmlTable(runsTable(sorted)),
      "</details>",
    ),
  ];
  return `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Destiny lab: simulated results</title>
<style>${STYLE}</style>
</head>
<body>
${body.join("\n")}
</body>
</html>
`;
}
