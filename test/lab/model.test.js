import assert from "node:assert/strict";
import { test } from "node:test";
import { analyticalThroughput } from "../../dist/tools/lab/analytical.js";
import { Wheel } from "../../dist/tools/lab/model/wheel.js";
import { runCase } from "../../dist/tools/lab/run-case.js";
import { Random } from "../../dist/tools/sim/random.js";
import { COSTS, small } from "./support.js";

function assertBetween(value, low, high) {
  assert.ok(value >= low && value <= high, `${value} is not between ${low} and ${high}`);
}

test("the wheel runs every event once, in order, also beyond one turn", () => {
  const random = new Random(1);
  const times = Array.from({ length: 3000 }, () => Math.floor(9000 * random.fraction()));
  const ran = [];
  const wheel = new Wheel((atMs) => ran.push(atMs));
  for (const atMs of times) wheel.add(atMs, 0, 0, null);
  wheel.run(9001);
  assert.deepEqual(
    ran,
    times.toSorted((a, b) => a - b),
  );
});

test("a case gives the same figures every time, and others with another seed", () => {
  const lab = small("destiny");
  assert.deepEqual(runCase(lab, COSTS), runCase(lab, COSTS));
  assert.notDeepEqual(runCase(lab, COSTS).latencyMs, runCase({ ...lab, seed: 2 }, COSTS).latencyMs);
});

test("a slow link bounds one primary, and each of many", () => {
  const setting = { regions: ["eastus"], linkMbps: 10, batch: 20, clients: 28, measured: 4 };
  const bound = 10e6 / 8 / (6 * (20 + 512));
  const single = runCase(small("linear-hybster", setting), COSTS);
  assertBetween(single.commandsPerSecond, 0.8 * bound, bound);
  assert.ok(single.busy.link > 0.95);
  assertBetween(runCase(small("destiny", setting), COSTS).commandsPerSecond, 4 * bound, 7 * bound);
});

test("a lone request takes the round trips of its protocol", () => {
  // 222.5 ms apart. The quorum of two needs the far replica only when the near one is down.
  const setting = { replicas: 3, regions: ["eastus", "southeastasia"], clients: 1, batch: 1 };
  assert.ok(runCase(small("linear-hybster", setting), COSTS).latencyMs.mean < 20);
  const far = runCase(small("linear-hybster", { ...setting, failed: 1 }), COSTS);
  assertBetween(far.latencyMs.mean, 0.95 * 222, 2.1 * 222 + 20);
});

test("the cost of a command bounds throughput on the main thread", () => {
  const costs = { ...COSTS, put: { ms: 0.5, msPerByte: 0 } };
  const lab = small("pbft", { replicas: 4, regions: ["eastus"], clients: 8, measured: 8 });
  const { commandsPerSecond, busy } = runCase(lab, costs);
  assertBetween(commandsPerSecond, 1700, 2100);
  assert.ok(busy.main > 0.95);
});

test("a long timeout does not make a loaded primary leave the processors idle", () => {
  const lab = small("destiny", { replicas: 10, clients: 600, measured: 4 });
  const { busy } = runCase(lab, COSTS);
  assert.ok(busy.main > 0.95, `${busy.main}`);
});

test("the analytical model gives what the paper's formulas do by hand", () => {
  // N = 7 and pm = 5000, so NF is 5 for PBFT and 4 for Hybster.
  const divisors = { pbft: 34_500, hybster: 31_500, dqpbft: 84_500 / 5, destiny: 57_750 / 4 };
  for (const [protocol, bytes] of Object.entries(divisors)) {
    assert.ok(Math.abs(analyticalThroughput(protocol, 7, 5000) - 125e6 / bytes) < 1e-6, protocol);
  }
});

test("the network thread and the pool can each be the limit", () => {
  const lab = small("pbft", { replicas: 4, regions: ["eastus"], clients: 20, measured: 4 });
  // The primary's thread takes each batch of about 108 kB in once, and sends it three times.
  const network = runCase(lab, { ...COSTS, network: { ms: 0, msPerByte: 1e-4 } });
  assertBetween(network.commandsPerSecond, 4300, 4800);
  assert.ok(network.busy.network > 0.95 && network.busy.main < 0.2);
  for (const protocol of ["pbft", "rcc"]) {
    const pool = runCase({ ...lab, protocol }, { ...COSTS, putPool: { ms: 1, msPerByte: 0 } });
    assertBetween(pool.commandsPerSecond, 4000, 5300);
    assert.ok(pool.latencyMs.p50 > 200, "an answer waits for the pool");
  }
});

test("a baseline pays for a put what the product does", () => {
  const [product, baseline] = ["dqpbft", "mirbft"].map((protocol) => {
    const setting = { replicas: 4, clients: 60, singlePuts: "grouped", unfilled: true };
    return runCase(small(protocol, setting), COSTS).usPerPut.allMean;
  });
  assertBetween(baseline / product, 0.85, 1.15);
});

test("a stand-in for a group of clients costs what their separate requests do", () => {
  const setting = { replicas: 3, regions: ["eastus"], batch: 100, clients: 9, measured: 8 };
  const [batching, grouped, separate] = [undefined, "grouped", "separate"].map((singlePuts) =>
    runCase(small("destiny", { ...setting, singlePuts }), COSTS),
  );
  const bytesPerPut = (m) => m.use.others.sentMbps / m.commandsPerSecond;
  assertBetween(grouped.commandsPerSecond / separate.commandsPerSecond, 0.8, 1.25);
  assertBetween(grouped.usPerPut.allMean / separate.usPerPut.allMean, 0.85, 1.15);
  assertBetween(bytesPerPut(grouped) / bytesPerPut(separate), 0.85, 1.15);
  assert.ok(batching.usPerPut.allMean < grouped.usPerPut.allMean / 2);
});

test("a lagging replica slows its own clients, and everyone where leaders take turns", () => {
  const lag = { replica: 3, ms: 500 };
  const setting = { replicas: 4, regions: ["eastus"], lag };
  const prime = runCase(small("prime", setting), COSTS);
  assert.ok(prime.latencyMs.p99 > 1000 && prime.othersLatencyMs.mean < 200);
  assert.ok(runCase(small("rcc", setting), COSTS).othersLatencyMs.mean > 500);
});
