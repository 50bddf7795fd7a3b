import assert from "node:assert/strict";
import { test } from "node:test";
import { recoveryOf } from "../../dist/tools/lab/measure.js";

/** Calls take 100 ms, the kill is at 1,000 and the end at 1,400. */
function recovery(...times) {
  const answers = times.map((answeredMs) => ({ client: 0, sentMs: answeredMs - 100, answeredMs }));
  const { outageMs, recovered } = recoveryOf(answers, 1000, 1400);
  return [outageMs, recovered.length];
}

const every30 = (from, to) => Array.from({ length: (to - from) / 30 + 1 }, (_, i) => from + 30 * i);

test("a short pause at the end of a timeline is no outage", () => {
  assert.deepEqual(recovery(...every30(1000, 1360)), [40, 8]);
});

test("after an outage only later calls count, and none if it lasts", () => {
  assert.deepEqual(recovery(1010, ...every30(1210, 1390)), [200, 3]);
  assert.deepEqual(recovery(1010, 1040, 1070, 1100), [300, 0]);
});
