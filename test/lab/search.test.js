// These give the search and the report made-up measurements, and simulate nothing.
import assert from "node:assert/strict";
import { test } from "node:test";
import { caseKey } from "../../dist/tools/lab/case.js";
import { mainThreadLimit } from "../../dist/tools/lab/estimate.js";
import { Experiments, PAPER, SUITES } from "../../dist/tools/lab/experiments.js";
import { convergence } from "../../dist/tools/lab/report/checks.js";
import { claimsTable } from "../../dist/tools/lab/report/claims.js";
import { renderReport } from "../../dist/tools/lab/report/page.js";
import { againstAmount, againstRatio } from "../../dist/tools/lab/report/verdicts.js";
import { latencyAt, replay, search } from "../../dist/tools/lab/search.js";
import { COSTS } from "./support.js";

const SETUP = { ...PAPER, protocol: "destiny", replicas: 19 };
const CARE = { rounds: 3, seconds: 0, seeds: 3, shares: [1 / 4] };

/** A cluster that answers in 200 ms until it carries `capacity` commands a second. */
function queue(lab, capacity) {
  const rate = Math.min(capacity + (lab.seed ?? 1), 5 * lab.clients * lab.batch);
  const mean = (1000 * lab.clients * lab.batch) / rate;
  const use = { cpu: 0.5, sentMbps: 100, receivedMbps: 100 };
  const timeline = {
    ...{ beforeSurge: rate / 2, busyBeforeSurge: 0.4, afterRecovery: rate, outageMs: 1500 },
    ...{ viewChangeMs: 1200, interrupted: 2, bySecond: new Array(18).fill(rate) },
  };
  return {
    commandsPerSecond: rate,
    latencyMs: { mean, p50: mean, p99: mean },
    answers: 100,
    busy: { main: 0.9, network: 0.1, workers: 0.1, signer: 0.1, link: 0.1, path: 0.1 },
    usPerPut: { mainBusiest: 6, mainMean: 6, allMean: 15 },
    use: { primary: use, others: use },
    ...(lab.plan.kind === "timeline" && { timeline }),
  };
}

test("the search finds a peak far above or below its estimate, and the latency short of it", () => {
  for (const capacity of [30_000, 3_000_000]) {
    const { result } = replay(search(SETUP, CARE, COSTS), (lab) => queue(lab, capacity));
    const peaks = result.peak.map((seed) => seed.commandsPerSecond - capacity);
    assert.deepEqual(peaks, [1, 2, 3]);
    assert.equal(latencyAt(result, 5000), 200);
    assert.equal(latencyAt(result, 2 * capacity), Infinity);
  }
});

test("a rough search that is near the main thread's limit runs no heavier case", () => {
  const capacity = 0.95 * mainThreadLimit(SETUP, COSTS);
  const casesAtCapacity = (rough) =>
    replay(search(SETUP, { ...CARE, rough }, COSTS), (lab) =>
      queue(lab, capacity),
    ).result.curve.filter(({ measurement }) => measurement.commandsPerSecond >= capacity).length;
  assert.deepEqual([true, false].map(casesAtCapacity), [1, 2]);
});

test("a search that is cut short at any point asks next for the case that it lacks", () => {
  const known = new Map();
  const find = (lab) => known.get(caseKey(lab));
  let step;
  while ((step = replay(search(SETUP, CARE, COSTS), find)).next) {
    assert.ok(!find(step.next));
    known.set(caseKey(step.next), queue(step.next, 1e6));
  }
  const whole = replay(search(SETUP, CARE, COSTS), (lab) => queue(lab, 1e6));
  assert.deepEqual(step.result, whole.result);
});

/** The runs of the full suite on such clusters. */
function fullRun(capacityOf) {
  const runs = new Map();
  const find = (lab) => {
    const measurement = queue(lab, capacityOf(lab));
    runs.set(caseKey(lab), { case: lab, status: "simulated", measurement });
    return measurement;
  };
  for (const study of new Experiments(SUITES.full, COSTS, find).studies())
    replay(study.start(), find);
  const experiments = new Experiments(SUITES.full, COSTS, (l) => runs.get(caseKey(l))?.measurement);
  return { experiments, runs: [...runs.values()] };
}

test("the full suite gives every claim a figure, and its verdict follows the figures", () => {
  const headline = (lead) => {
    const { experiments, runs } = fullRun(
      (lab) => (lab.protocol === "destiny" ? lead : 1) * 50_000,
    );
    const { rows } = claimsTable(experiments);
    assert.deepEqual(
      rows.filter((row) => row.some((cell) => /not run|NaN|^$/.test(cell))),
      [],
    );
    assert.equal(rows[0][1], "301");
    return { verdict: rows[0][4], runs };
  };
  assert.equal(headline(1).verdict, "does not hold");
  const { verdict, runs } = headline(3);
  assert.equal(verdict, "holds");
  const page = renderReport({ release: "0", suite: "full", calibration: COSTS, runs });
  assert.match(page, /class="spread"/);
  assert.doesNotMatch(page, /NaN|still to run/);
});

test("a peak that moves with the length of its run has not settled", () => {
  const capacityOf = ({ protocol, plan }) => (protocol === "prime" ? 5000 * plan.measured : 50_000);
  assert.deepEqual(convergence(fullRun(capacityOf).experiments).unsettled, ["Prime"]);
});

test("a verdict tells a smaller effect from none, and from the opposite", () => {
  const verdicts = [0.5, 1.02, 1.1, 1.4, 2, NaN].map((ours) => againstRatio(ours, 1.4));
  const expected = ["does not hold", "does not hold", "smaller here", "holds", "larger here"];
  assert.deepEqual(verdicts, [...expected, "not run"]);
  assert.equal(againstRatio(0.5, 0.5), "holds");
  assert.equal(againstAmount(0.15, 0.1, 0.2), "holds");
  assert.equal(againstAmount(0.3, 0.95), "smaller here");
});
