import assert from "node:assert/strict";
import { test } from "node:test";
import { Usual } from "../../dist/core/timing/estimates.js";
import { steadyCluster } from "./support/service.js";

const PROCESSOR = { messageMs: 0.1, jobMs: 0.2, commandMs: 0.1 };

/** Clients that start apart, and each put again `pauseMs(i)` after an answer. */
function closedLoop(count, pauseMs) {
  const sim = steadyCluster("destiny", { processor: PROCESSOR });
  const times = Array.from({ length: count }, () => []);
  for (let i = 0; i < count; i++) {
    const client = sim.client({ home: i % 3 });
    const turn = () => {
      const startMs = sim.nowMs;
      client.put(`k${i}`, "v").onEnd = () => {
        times[i].push(sim.nowMs - startMs);
        sim.scheduler.after(pauseMs(i) + sim.random.between(0, 1.5), turn);
      };
    };
    sim.scheduler.after(7 * i, turn);
  }
  sim.run(700);
  for (const list of times) list.length = 0;
  const { height } = sim.report(0);
  sim.run(300);
  const sorted = times.flat().sort((a, b) => a - b);
  assert.deepEqual(sim.viewChanges, []);
  return {
    perBlock: sorted.length / (sim.report(0).height - height),
    medianMs: sorted[sorted.length >> 1],
  };
}

test("clients that wait for their answers come to share blocks, over all coordinators", () => {
  const { perBlock } = closedLoop(15, () => 0);
  assert.ok(perBlock > 12, `${perBlock} writes in a block`);
});

test("a client that comes back late costs the others a bounded wait", () => {
  const usualMs = closedLoop(12, () => 0).medianMs;
  for (const lateMs of [4, 40]) {
    const { medianMs } = closedLoop(12, (i) => (i === 1 ? lateMs : 0));
    assert.ok(medianMs < 1.5 * usualMs, `${medianMs} ms for ${usualMs}, at ${lateMs} ms late`);
  }
});

test("the usual figure is the lower third of the latest samples", () => {
  const usual = new Usual(7);
  const samples = [];
  assert.equal(usual.ms, 0);
  for (let i = 1; i < 300; i++) {
    samples.push((i * i * 31) % 23);
    usual.add(samples.at(-1));
    const latest = samples.slice(-7).sort((a, b) => a - b);
    assert.equal(usual.ms, latest[Math.floor(latest.length / 3)]);
  }
});
