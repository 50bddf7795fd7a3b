// Redraws the plots and the tables of docs/lab.md from a full run of the lab.
import { readFileSync, writeFileSync } from "node:fs";
import { format, resolveConfig } from "prettier";
import { Experiments, SUITES } from "../dist/tools/lab/experiments.js";
import { readResults } from "../dist/tools/lab/files.js";
import { curvePlots, overviewPlot } from "../dist/tools/lab/report/charts.js";
import { convergence, goalsTable } from "../dist/tools/lab/report/checks.js";
import { claimsTable } from "../dist/tools/lab/report/claims.js";
import { renderPlot } from "../dist/tools/lab/report/plot.js";
import { sweepsOf } from "../dist/tools/lab/report/sweeps.js";
import * as tableOf from "../dist/tools/lab/report/tables.js";
import { lookupIn } from "../dist/tools/lab/results.js";
import { replay } from "../dist/tools/lab/search.js";

const PAGE = "docs/lab.md";
const results = readResults(process.argv[2] ?? "lab/results.json");
const find = lookupIn(results);
const experiments = new Experiments(SUITES.full, results.calibration, find);
const pending = experiments.studies().filter((study) => replay(study.start(), find).next);
if (pending.length > 0) console.error(`warning: ${pending.length} studies are not done`);

const { size, single, failure, batch } = sweepsOf(experiments);
const tables = {
  claims: claimsTable(experiments),
  goals: goalsTable(experiments),
  size: tableOf.peakTable(size),
  single: tableOf.peakTable(single),
  grouping: tableOf.groupingTable(experiments),
  use: tableOf.useTable(experiments),
  failure: tableOf.peakTable(failure),
  batch: tableOf.peakTable(batch),
  timeline: tableOf.timelineTable(experiments),
  lag: tableOf.lagTable(experiments),
  convergence: convergence(experiments).table,
};

function markdown({ head, rows }) {
  return [head, head.map(() => "---"), ...rows].map((row) => `| ${row.join(" | ")} |\n`).join("");
}

const page = readFileSync(PAGE, "utf8").replace(
  /(<!-- table: (\w+) -->\n\n)(?:\|.*\n)*/g,
  (_, marker, name) => `${marker}${markdown(tables[name])}\n`,
);
writeFileSync(PAGE, await format(page, { ...(await resolveConfig(PAGE)), filepath: PAGE }));
writeFileSync("docs/images/throughput.svg", renderPlot(overviewPlot(size)));
writeFileSync("docs/images/latency.svg", renderPlot(curvePlots(experiments, 49)[0]));
