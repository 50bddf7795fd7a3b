/** report.html: one file, with no script and nothing to fetch. */
import { describeCase } from "../case.js";
import { Experiments, LAG_MS, SUITES } from "../experiments.js";
import { REGIONS } from "../model/regions.js";
import { lookupIn, type Results, type Run } from "../results.js";
import { replay } from "../search.js";
import * as charts from "./charts.js";
import { convergence, goalsTable } from "./checks.js";
import { claimsTable } from "./claims.js";
import { busiest, count, type Table } from "./figures.js";
import { escape, htmlTable } from "./markup.js";
import { type Plot, renderPlot } from "./plot.js";
import { type Sweep, sweepsOf } from "./sweeps.js";
import * as tables from "./tables.js";

const STYLE = `
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 1140px; margin: 0 auto; padding: 16px; }
p { max-width: 52em; overflow-wrap: anywhere; }
h2 { margin-top: 2em; border-bottom: 1px solid #ddd; }
.notice { background: #fff6dd; border-left: 4px solid #e08a00; padding: 8px 12px; }
.plots { display: flex; flex-wrap: wrap; gap: 12px; margin: 12px 0; }
svg { max-width: 100%; height: auto; }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: 4px 12px; border-bottom: 1px solid #e4e4e4; }
.figures :is(th, td):not(:first-child) { text-align: right; white-space: nowrap; }
.scroll { overflow-x: auto; margin: 12px 0; }
.claims { font-size: 13px; }
.claims td { vertical-align: top; padding: 4px 8px; }
.good { background: #dff3e4; } .mixed { background: #fff6dd; } .bad { background: #fbe0e0; }
summary { cursor: pointer; }`;

function plots(list: readonly Plot[]): string {
  return `<div class="plots">${list.map(renderPlot).join("")}</div>`;
}

function section(title: string, introduction: string, ...parts: string[]): string {
  return [`<h2>${title}</h2>`, `<p>${introduction}</p>`, ...parts].join("\n");
}

function experimentSections(experiments: Experiments): string[] {
  const { suite, thoroughSizes } = experiments;
  const { size, single, failure, batch } = sweepsOf(experiments);
  const figures = (...list: Table[]): string =>
    list.map((one) => htmlTable(one, "figures")).join("\n");
  const sweep = (one: Sweep): string =>
    plots(charts.sweepPlots(one)) + figures(tables.peakTable(one), tables.busyTable(one));
  const full = suite === SUITES.full;
  const goals = section(
    "The product's goals",
    "These are our own, and not the paper's.",
    htmlTable(goalsTable(experiments)),
  );
  const settling = section(
    "Have the peaks settled?",
    `How far each peak at N = ${suite.doubledAt} moves with twice the clients, and in a run twice as long.`,
    figures(convergence(experiments).table),
  );
  return [
    section(
      "The paper's claims",
      "The paper is Arun and Ravindran, “Scalable Byzantine Fault Tolerance via Partial " +
        "Decentralization”. It measured Go code on rented machines, at up to 301 replicas. Peaks are " +
        "in commands per second. Each verdict is computed from the figures, by the rules in docs/lab.md.",
      htmlTable(claimsTable(experiments), "claims"),
    ),
    ...(full ? [goals] : []),
    section(
      "Cluster size",
      "Replicas are spread over ten regions. Clients put 512-byte values in batches of 200, in a " +
        "closed loop. A search doubles them until throughput stops growing. Light load is one client in " +
        `each region. Up to N = ${suite.thoroughUpTo}, error bars and ± span three seeds. A line ends ` +
        "where larger cases were not run.",
      sweep(size),
    ),
    section(
      "Latency against load",
      "The points of each search, from light load to saturation.",
      plots(suite.sizes.flatMap((n) => charts.curvePlots(experiments, n))),
      figures(tables.latencyTable(size)),
    ),
    section(
      "Clients of one put each",
      "The paper's workload. One stand-in pays in full for each group of 200 clients. The last table " +
        "compares that with separate requests, on seven replicas in two regions.",
      plots(
        thoroughSizes.flatMap((n) => charts.curvePlots(experiments, n, { singlePuts: "grouped" })),
      ),
      figures(
        tables.peakTable(single),
        tables.busyTable(single),
        tables.groupingTable(experiments),
      ),
    ),
    section(
      "CPU and bandwidth",
      "CPU is a share of eight cores. The primary is replica 0.",
      figures(tables.useTable(experiments)),
    ),
    section(
      "With f replicas failed",
      "As many replicas are down as each protocol tolerates: just under half for the " +
        "four that use a trusted signer, and just under a third for the others.",
      sweep(failure),
    ),
    section("Batch size", `At N = ${suite.replicas}, with none failed.`, sweep(batch)),
    section(
      "Timeline",
      "Each replica starts with one client, which rests between requests. The clients double " +
        "everywhere but in South East Asia, and later the primary is killed. Unfilled leaders answer " +
        "a whole round at once, so a second may hold one round or two.",
      plots(charts.timelinePlots(experiments)),
      figures(tables.timelineTable(experiments)),
    ),
    section(
      "A lagging replica",
      `Each replica has one client, and one replica's round trips are ${LAG_MS} ms longer.`,
      figures(tables.lagTable(experiments)),
    ),
    ...(full ? [settling] : []),
    section(
      "Analytical model",
      "The paper's formulas for the most that links of 1 Gbit/s allow, with state messages of 250 " +
        "bytes. These curves are calculated, not simulated.",
      plots(charts.analyticalPlots()),
    ),
  ];
}

function runsTable(runs: readonly Run[]): Table {
  const setting = ["Case", "Regions", "Mbit/s", "Value bytes"];
  return {
    head: [...setting, "Simulated commands/s", "p50 ms", "p99 ms", "Busiest resource"],
    rows: runs.map((run) => {
      const { regions, linkMbps, payloadBytes } = run.case;
      const where = regions.join() === REGIONS.join() ? "all ten" : regions.join(", ");
      const row = [describeCase(run.case), where, ...[linkMbps, payloadBytes].map(String)];
      if (run.status !== "simulated") {
        return [...row, "failed", "", "", run.reason];
      }
      const { commandsPerSecond, latencyMs } = run.measurement;
      const figures = [commandsPerSecond, latencyMs.p50, latencyMs.p99].map(count);
      return [...row, ...figures, busiest(run.measurement)];
    }),
  };
}

function notices(results: Results, experiments: Experiments | undefined): string[] {
  const { suite, runs } = results;
  const find = lookupIn(results);
  const pending = (experiments?.studies() ?? []).filter(
    (study) => replay(study.start(), find).next,
  );
  const unsettled = experiments ? convergence(experiments).unsettled : [];
  const failed = runs.filter((run) => run.status === "failed");
  return [
    suite === "quick" && "This is a quick run at small sizes. It cannot test the paper's claims.",
    pending.length > 0 && `Studies still to run: ${pending.length}. The same command resumes.`,
    unsettled.length > 0 && `These peaks have not settled: ${unsettled.join(", ")}.`,
    failed.length > 0 && `Cases that failed: ${failed.length}. The last table gives the reasons.`,
  ].filter((notice) => notice !== false);
}

export function renderReport(results: Results): string {
  const { suite, release, calibration, runs } = results;
  const experiments = suite && new Experiments(SUITES[suite], calibration, lookupIn(results));
  const sorted = runs.toSorted(
    ({ case: a }, { case: b }) =>
      a.protocol.localeCompare(b.protocol, "en") ||
      a.replicas - b.replicas ||
      a.failed - b.failed ||
      a.batch - b.batch ||
      a.clients - b.clients,
  );
  const body = [
    "<h1>Destiny lab: simulated results</h1>",
    `<p class="notice"><strong>Every figure of ours is simulated.</strong> The protocol code of ` +
      `release ${escape(release)} ran on modelled machines and links, with CPU costs measured on ` +
      `${escape(calibration.machine)}. The assumptions are in docs/lab.md.</p>`,
    ...notices(results, experiments).map((notice) => `<p class="notice">${escape(notice)}</p>`),
    ...(experiments ? experimentSections(experiments) : []),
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
