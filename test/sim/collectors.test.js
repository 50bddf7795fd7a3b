/** With a pool, Linear Hybster's votes go to the leader and to the two replicas after it. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { checkOutcome } from "../../dist/tools/sim/checkers/outcome.js";
import { simulate } from "../support/simulate.js";

const start = (options) =>
  simulate({ protocol: "linear-hybster", replicas: 7, pooled: true, ...options });
const committed = (sim, id) => sim.report(id).instances[0].committed;

for (const [what, options, collectors] of [
  ["with a pool", {}, [0, 1, 2]],
  ["without a pool", { pooled: false }, [0]],
  ["in version 1", { version: 1 }, [0]],
  ["among three replicas", { replicas: 3 }, [0]],
]) {
  test(`${what}, votes go to ${collectors.join(", ")}`, () => {
    const sim = start(options);
    const votes = sim.record(({ kind }) => kind === "commitSig");
    sim.finish(sim.client().incr("n"));
    assert.deepEqual([...new Set(votes.map(({ to }) => to))].toSorted(), collectors);
  });
}

for (const listedVotesMax of [0, 4]) {
  const form = listedVotesMax ? "listed" : "combined";

  test(`${form}: what a leader proposed before it crashed commits without a view change`, () => {
    const sim = start({ rules: { listedVotesMax } });
    const prepares = sim.record(({ kind }) => kind === "prepare");
    const call = sim.client().incr("n");
    sim.until("it proposes", () => prepares.length > 0);
    sim.kill(0);
    sim.until("all commit", () => sim.live().every((id) => committed(sim, id) > 0));
    assert.deepEqual(
      new Set(sim.live().map((id) => sim.report(id).instances[0].view)),
      new Set([0]),
    );
    assert.equal(sim.finish(call), "1");
    checkOutcome(sim);
  });

  test(`${form}: a certificate that only the leader is shown reaches all at once`, () => {
    const sim = start({ rules: { listedVotesMax } });
    sim.drop(({ kind, to }) => kind === "commitSig" && to !== 1);
    sim.drop(({ kind, from, to }) => kind === "collected" && from === 1 && to !== 0);
    sim.client().incr("n");
    sim.until("the leader commits", () => committed(sim, 0) > 0);
    sim.until("all commit", () => sim.ids.every((id) => committed(sim, id) > 0), 30);
  });
}
