// Runs the shipped alert rules on recorded scrapes.
import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { execute, ROOT, scratch } from "../support/cli.js";

const RULES = join(ROOT, "deploy/alerts.yml");
const rulesText = readFileSync(RULES, "utf8");
const [BEFORE, AFTER] = [2, 12];

/** A target whose pod is gone, so that discovery has dropped it. */
export const GONE = Symbol("gone");

/** What Prometheus would store. A scrape is a Map from series to values, or undefined if it failed. */
function seriesOf(labels, scrapes) {
  const samples = scrapes.map((scrape) =>
    scrape === GONE ? new Map() : new Map([...(scrape ?? []), ["up", scrape ? 1 : 0]]),
  );
  return [...new Set(samples.flatMap((sample) => [...sample.keys()]))].flatMap((series) => {
    const [, name, own] = /^(\w+)(?:\{(.*)\})?$/.exec(series);
    if (!rulesText.includes(name)) return [];
    const [before, after] = samples.map((sample) => sample.get(series));
    const values = [
      before === undefined ? `_x${BEFORE}` : `${before}x${BEFORE - 1}`,
      after === undefined ? "stale" : `${after}x${AFTER}`,
    ];
    return { series: `${name}{${[labels, own].filter(Boolean)}}`, values: values.join(" ") };
  });
}

/**
 * Each target is `{ labels, scrapes: [before, after] }`. Gives the alerts that fire once the second
 * scrape has stood for twelve minutes, each as its name and the replica that it concerns, if any.
 */
export async function firing(targets) {
  const input = targets.flatMap(({ labels = 'job="kubernetes-pods"', scrapes }, i) =>
    seriesOf(`${labels},instance="pod-${i}"`, scrapes),
  );
  // promtool prints what it got only if that is not what was expected, so none is expected.
  const expr = 'group by (alertname, replica_id) (ALERTS{alertstate="firing"})';
  const query = { expr, eval_time: `${BEFORE + AFTER}m`, exp_samples: [] };
  const tests = [{ interval: "1m", input_series: input, promql_expr_test: [query] }];
  const file = join(scratch(), "test.yml");
  writeFileSync(file, JSON.stringify({ rule_files: [RULES], tests }));
  const { code, stdout, stderr } = await execute(["promtool", "test", "rules", file]);
  const found = [...(stdout + stderr).matchAll(/\{alertname="(\w+)"(?:, replica_id="(\d+)")?\}/g)];
  assert.equal(code === 0, found.length === 0, stdout + stderr);
  // That one is about the disk of the host that runs the tests.
  const alerts = found.filter(([, name]) => name !== "DestinyDiskLow");
  return alerts.map(([, name, id]) => (id ? `${name} ${id}` : name)).sort();
}
