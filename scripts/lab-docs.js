// Redraws docs/images/throughput.svg and the tables of docs/lab.md from a full run of the lab.
import { readFileSync, writeFileSync } from "node:fs";
import { format, resolveConfig } from "prettier";
import { SUITES } from "../dist/tools/lab/experiments.js";
import { readResults } from "../dist/tools/lab/files.js";
import * as charts from "../dist/tools/lab/report/charts.js";
import { claimsTable } from "../dist/tools/lab/report/claims.js";
import { renderPlot } from "../dist/tools/lab/report/plot.js";
import { lookupIn } from "../dist/tools/lab/results.js";

const PAGE = "docs/lab.md";
const find = lookupIn(readResults(process.argv[2] ?? "lab/results.json"));
const { size, failure, batch } = charts.sweepsOf(SUITES.full, find);
const tables = {
  claims: claimsTable(SUITES.full, find),
  size: charts.sweepTable(size),
  failure: charts.sweepTable(failure),
  batch: charts.sweepTable(batch),
  timeline: charts.timelineTable(SUITES.full, find),
};

function markdown({ head, rows }) {
  return [head, head.map(() => "---"), ...rows].map((row) => `| ${row.join(" | ")} |\n`).join("");
}

const page = readFileSync(PAGE, "utf8").replace(
  /(<!-- table: (\w+) -->\n\n)(?:\|.*\n)*/g,
  (_, marker, name) => marker + markdown(tables[name]),
);
writeFileSync(PAGE, await format(page, { ...(await resolveConfig(PAGE)), filepath: PAGE }));
writeFileSync("docs/images/throughput.svg", renderPlot(charts.overviewPlot(size)));
