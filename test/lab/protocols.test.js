// runCase throws if replicas disagree, run a request twice, or leave a client unanswered.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Execution } from "../../dist/tools/lab/baselines/execution.js";
import { BASELINE_NAMES, LAB_PROTOCOLS, labSizes } from "../../dist/tools/lab/case.js";
import { runCase } from "../../dist/tools/lab/run-case.js";
import { Random } from "../../dist/tools/sim/random.js";
import "../support/faults.js";
import { COSTS, small } from "./support.js";

for (const protocol of LAB_PROTOCOLS) {
  test(`${protocol} agrees and answers every client, with none and with f replicas down`, () => {
    for (const failed of [0, labSizes(protocol, 7).faults]) {
      const lab = small(protocol, { failed });
      const { answers, steps } = runCase(lab, COSTS);
      assert.ok(answers >= lab.clients * lab.plan.measured);
      if (failed === 0) assert.equal(steps.wish, undefined, "nobody is suspected");
    }
  });
}

const RECOVERY = {
  hotstuff: "wish",
  rcc: "instance-stopped",
  "rcc-sbft": "instance-stopped",
  mirbft: "view-started",
  prime: "view-started",
  dispel: "batch-voted-out",
};

for (const protocol of BASELINE_NAMES) {
  test(`${protocol} keeps agreeing when f replicas crash in mid-broadcast`, () => {
    const taken = new Set();
    for (let seed = 1; seed <= Number(process.env.LAB_SEEDS ?? 12); seed++) {
      const random = new Random(seed);
      const replicas = [4, 7, 10][seed % 3];
      // Replica 0 leads first. On a slow link, a crash cuts a broadcast short.
      const crashesMs = new Map([[seed % 2, 500 + 1500 * random.fraction()]]);
      while (crashesMs.size < labSizes(protocol, replicas).faults) {
        crashesMs.set(Math.floor(replicas * random.fraction()), 500 + 3000 * random.fraction());
      }
      const lab = small(protocol, { replicas, measured: 2, linkMbps: seed % 4 < 2 ? 6000 : 30 });
      try {
        const { steps } = runCase(lab, COSTS, { crashesMs });
        for (const step of Object.keys(steps)) taken.add(step);
      } catch (cause) {
        throw new Error(`seed ${seed}: ${cause.message}`, { cause });
      }
    }
    assert.ok(taken.has(RECOVERY[protocol]), `recovery took only ${[...taken].join(", ")}`);
  });

  test(`the checker catches a replica of ${protocol} that skips a block`, (t) => {
    const { append } = Execution.prototype;
    let blocks = 0;
    t.mock.method(Execution.prototype, "append", function (digests) {
      const full = digests.some((digest) => this.peer.payloads.get(digest)?.length > 0);
      if (this.peer.id !== 2 || !full || ++blocks !== 2) append.call(this, digests);
    });
    assert.throws(() => runCase(small(protocol), COSTS), /execution-order/);
  });
}
