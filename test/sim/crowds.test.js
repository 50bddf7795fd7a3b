// Clients that all find their calls slow at the same moment must not all dial other replicas at once.
import assert from "node:assert/strict";
import { test } from "node:test";
import { delaying } from "../../dist/tools/sim/adversaries/patient/delaying.js";
import { steadyCluster } from "./support/service.js";

/** Clients that each keep one call in flight, until they leave their home. */
function crowdAt(sim, home, count) {
  const [asked, left] = [new Set(), new Set()];
  for (let i = 0; i < count; i++) {
    const client = sim.client({ home });
    client.tap = (to) => to === home || asked.add(i);
    const turn = () => {
      if (client.session.replica === home) client.put(`k${i}`, "").onEnd = turn;
      else left.add(i);
    };
    turn();
  }
  return { asked, left };
}

test("a crowd on a loaded cluster asks around a few at a time", () => {
  const processor = { messageMs: 0.02, jobMs: 0.2, commandMs: 4 };
  // Each client draws its turn, so one run may have twice as many as another.
  const counts = [0, 1, 2].map((seed) => {
    const sim = steadyCluster("destiny", { processor, seed });
    const { asked } = crowdAt(sim, 1, 64);
    sim.run(4000);
    return asked.size;
  });
  const mean = counts.reduce((sum, count) => sum + count) / counts.length;
  assert.ok(mean > 0 && mean <= 20, `${counts} of 64 have asked`);
});

test("a crowd keeps a client at a slow coordinator for half a minute at most", (t) => {
  const sim = steadyCluster("destiny", { byzantine: { 2: [delaying({ replyMs: 700 })] } });
  const { left } = crowdAt(sim, 2, 150);
  sim.until("all have left", () => left.size === 150, 35_000);
  t.diagnostic(`the last left after ${Math.round(sim.nowMs)} ms`);
});
