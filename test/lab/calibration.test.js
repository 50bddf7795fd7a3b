import assert from "node:assert/strict";
import { test } from "node:test";
import { divide, fit, lineThrough } from "../../dist/tools/lab/calibration/fit.js";
import { LOADS } from "../../dist/tools/lab/calibration/processes.js";
import { COSTS } from "./support.js";

const TRUE = { requestMs: 0.01, coordinatorMs: 0.02, batchMs: 0.2, blockMs: 0.7 };
const PUT = { ms: 0.002, msPerByte: 3e-6 };

/** What three replicas with those costs would spend. `own` is the share of requests that each admits. */
function observed(name, { batches, blocks, own }) {
  const shared = PUT.ms + PUT.msPerByte * LOADS[name].valueBytes;
  const entries = batches * TRUE.batchMs + blocks * TRUE.blockMs;
  const request = (id) => (own ? TRUE.requestMs + own[id] * TRUE.coordinatorMs : 0);
  const mainMs = [0, 1, 2].map((id) => shared + entries + request(id));
  return { batches, blocks, mainMs, othersMs: mainMs.map(() => (own ? 0.07 : 0.01)) };
}

const EVEN = [1 / 3, 1 / 3, 1 / 3];
const SEEN = Object.fromEntries(
  Object.entries({
    bulk: { batches: 1 / 1000, blocks: 1 / 3000 },
    smallValues: { batches: 1 / 1200, blocks: 1 / 4000 },
    requests: { batches: 1 / 600, blocks: 1 / 700, own: [1, 0, 0] },
    batches: { batches: 1, blocks: 1 / 12, own: EVEN },
    blocks: { batches: 1, blocks: 1, own: EVEN },
  }).map(([name, load]) => [name, observed(name, load)]),
);

function assertNear(actual, expected) {
  assert.ok(Math.abs(actual / expected - 1) < 0.001, `${actual} is not ${expected}`);
}

test("the main thread's time is divided into the costs that made it", () => {
  const found = divide(SEEN);
  for (const name of Object.keys(TRUE)) assertNear(found[name], TRUE[name]);
  for (const name of Object.keys(PUT)) assertNear(found.put[name], PUT[name]);
});

test("what the lab charges for messages, jobs and signatures is not charged twice", () => {
  const fitted = fit(COSTS, SEEN);
  for (const name of ["coordinatorMs", "batchMs", "blockMs"])
    assert.ok(fitted[name] > 0 && fitted[name] < TRUE[name], name);
  assertNear(fitted.requestPoolMs, 0.06 - COSTS.verifyMs);
});

test("noise gives no cost below zero", () => {
  assert.deepEqual(lineThrough([10, 3], [20, 2]), { ms: 2, msPerByte: 0 });
  assert.deepEqual(lineThrough([10, 0], [20, 5]), { ms: 0, msPerByte: 0.25 });
});
