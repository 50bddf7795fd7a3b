import assert from "node:assert/strict";
import { test } from "node:test";
import { runCase } from "../../dist/tools/lab/run-case.js";
import { COSTS, small } from "./support.js";

const PLAN = { kind: "timeline", surgeAtMs: 4000, killAtMs: 8000, victim: 0, endMs: 16_000 };
const REGIONS = ["eastus", "westus", "westeurope", "southeastasia"];

function timeline(protocol, change = {}) {
  const lab = small(protocol, { replicas: 4, regions: REGIONS, plan: PLAN, ...change });
  const { commandsPerSecond, timeline } = runCase(lab, COSTS);
  return { ...timeline, gain: commandsPerSecond / timeline.beforeSurge };
}

for (const protocol of ["dqpbft", "rcc", "mirbft"]) {
  test(`${protocol} gains from uneven load, and its clients fail over after a crash`, () => {
    const { gain, interrupted, outageMs, viewChangeMs, afterRecovery } = timeline(protocol);
    assert.ok(gain > 1.4, `${gain}`);
    assert.ok(interrupted >= 2, "both of the victim's clients sent their request again");
    assert.ok(viewChangeMs > 500 && outageMs > 500 && afterRecovery > 0);
  });
}

test("leaders that fill no idle slots go at the pace of the least loaded", () => {
  for (const protocol of ["rcc", "mirbft"]) {
    const { gain } = timeline(protocol, { unfilled: true });
    assert.ok(gain > 0.8 && gain < 1.2, `${protocol}: ${gain}`);
  }
});

test("a timeline without a view change fails", () => {
  const plan = { ...PLAN, victim: 2 };
  assert.throws(() => timeline("pbft", { plan }), /no view change/);
});
