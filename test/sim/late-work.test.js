/**
 * A signature job or a sync may end long after it began. By then a checkpoint may have swept its slot
 * away, and the view may have changed. Nothing may come of it in the view that was left.
 */
import assert from "node:assert/strict";
import { test } from "node:test";
import { unwrap } from "../../dist/tools/sim/adversaries/slotted/messages.js";
import { checkOutcome } from "../../dist/tools/sim/checkers/outcome.js";
import { runSeed } from "../../dist/tools/sim/run-seed.js";
import { Simulation } from "../../dist/tools/sim/simulation.js";
import { simulate } from "../support/simulate.js";

const PAIRING_MS = 3;

for (const protocol of ["sbft", "dqsbft"]) {
  test(`${protocol}: a certificate checked across a checkpoint and a view change gets no vote`, (t) => {
    const sim = simulate({ protocol, replicas: 4, rules: { checkpointInterval: 4 } });
    const client = sim.client();
    sim.finish(client.incr("n"));
    sim.run(100);

    // Without replica 3's shares the others take the slow path. It learns of commits by catching up.
    const late = {};
    const repairs = [
      sim.drop(({ from, kind }) => from === 3 && kind === "acceptShares"),
      sim.drop(
        ({ to, kind }) => to === 3 && /^(proof|checkpointShare|wishes|viewProof)$/.test(kind),
      ),
      sim.drop((envelope) => {
        const { to, kind, instance } = envelope;
        if (to !== 3 || !["prepare", "checkpoint", "newView"].includes(kind)) return false;
        if (kind === "checkpoint") late.checkpoint = envelope;
        else if (instance === sim.ordering) late[kind] ??= envelope;
        return true;
      }),
    ];
    for (let i = 0; i < 4; i++) sim.finish(client.incr("n"));
    sim.run(2000);
    const unmute = sim.drop(
      ({ to, kind, instance }) => to === 0 && kind === "acceptShares" && instance === sim.ordering,
    );
    const call = client.incr("n");
    sim.until("the others start a view", () => late.newView && late.checkpoint);
    unmute();

    const votes = sim.record(({ from, kind }) => from === 3 && kind === "commitShare");
    const deliver = ({ from, message }) => sim.host(3).receive(from, message);
    t.mock.method(sim, "offloadMs", () => PAIRING_MS);
    deliver(late.prepare);
    deliver(late.checkpoint);
    sim.run(PAIRING_MS / 3);
    deliver(late.newView);
    assert.equal(sim.report(3).instances[sim.ordering].view, 1);
    sim.run(4 * PAIRING_MS);
    assert.deepEqual(
      votes.map(({ message }) => unwrap(message).body.value.view),
      [],
    );

    for (const repair of repairs) repair();
    sim.finish(call);
    checkOutcome(sim);
  });
}

test("no replica votes in a view that it has left, though jobs and syncs stall for over a timeout", (t) => {
  const stalling = (leastMs, chance) =>
    function () {
      return this.random.between(leastMs, this.random.chance(chance) ? 1500 : 2);
    };
  t.mock.method(Simulation.prototype, "offloadMs", stalling(0, 1 / 25));
  t.mock.method(Simulation.prototype, "syncMs", stalling(0.1, 1 / 60));
  for (const seed of [900029, 900106, 900127, 900148]) {
    assert.equal(runSeed({ protocol: "dqsbft", replicas: 4, seed }).violation, undefined);
  }
});
