/** The failures that the paper describes in its section on DQBFT, under each kind of instance. */
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { usesSigner } from "../../dist/formats/protocols.js";
import { withoutPayload } from "../../dist/tools/sim/adversaries/withhold.js";
import { checkOutcome } from "../../dist/tools/sim/checkers/outcome.js";
import { simulate } from "../support/simulate.js";

/** Replica 0 is the ordering primary. `clients[k]` has a session at replica k + 1. */
function warmCluster(protocol, replicas, faulty) {
  const byzantine = faulty === undefined ? {} : { [faulty]: [] };
  const sim = simulate({ protocol, replicas, byzantine, rules: { probationSlots: 2 } });
  sim.run(100);
  const clients = [1, 2].map((home) => sim.client({ home }));
  for (const client of clients) sim.finish(client.incr("n"));
  sim.run(200);
  const at = (id, instance) => sim.report(id).instances[instance];
  const changed = (id) => sim.report(id).instances.flatMap(({ view }, i) => (view > 0 ? i : []));
  return { sim, clients, at, changed };
}

/** Has replica 1 show only the header of its next batch, which gets ordered. Gives the call. */
function orderUndisseminated({ sim, clients, at }) {
  const ordered = at(2, sim.ordering).committed;
  sim.probe(0).orderHeaders();
  const release = sim.drop(({ from, to, instance, message }) => {
    if (from !== 1 || instance !== 1) return false;
    const bare = withoutPayload(message);
    if (bare) sim.post.forward({ from, to, message: bare });
    return true;
  });
  const call = clients[0].incr("n");
  sim.until("the slot is ordered", () => at(2, sim.ordering).committed > ordered);
  sim.kill(1);
  release();
  return call;
}

for (const protocol of ["destiny", "dqhybster", "dqpbft", "dqsbft"]) {
  const replicasFor = (faults) => (usesSigner(protocol) ? 2 : 3) * faults + 1;

  describe(protocol, () => {
    test("case 1: a dead coordinator's ordered slot becomes a no-op, and it is later reinstated", () => {
      const cluster = warmCluster(protocol, replicasFor(1), 1);
      const { sim, clients, at, changed } = cluster;
      const { height } = sim.report(2);
      const call = orderUndisseminated(cluster);
      assert.equal(sim.report(2).height, height, "execution waits for the owed slot");
      assert.equal(sim.finish(call), "3");
      assert.ok(sim.counts.of("no-op-proposed") > 0);
      assert.deepEqual(changed(2), [1]);

      sim.start(1);
      sim.until("the owner leads again", () => at(2, 1).leader === 1 && at(2, 1).settled);
      assert.ok(at(2, 1).probation);
      sim.run(100);
      const client = sim.client({ home: 1 });
      for (let i = 0; i < 3; i++) sim.finish(client.incr("n"));
      sim.until("probation ends", () => !at(2, 1).probation, 5000);
      assert.equal(sim.finish(clients[1].get("n")), "6");
      checkOutcome(sim);
    });

    test("case 2: coordinators go on disseminating without a primary, and the next one orders it all", () => {
      const { sim, clients, at, changed } = warmCluster(protocol, replicasFor(1));
      const before = [1, 2].map((k) => at(2, k).committed);
      sim.kill(0);
      const calls = clients.map((client) => client.incr("n"));
      sim.until("both commit", () => [1, 2].every((k, i) => at(2, k).committed > before[i]));
      assert.deepEqual(changed(2), []);
      assert.ok(calls.every(({ done }) => !done));
      assert.deepEqual(calls.map((call) => sim.finish(call)).sort(), ["3", "4"]);
      assert.deepEqual(changed(2), [sim.ordering]);
      checkOutcome(sim);
    });

    test("case 3: the primary and a coordinator fail together, and each instance changes views", () => {
      const cluster = warmCluster(protocol, replicasFor(2), 1);
      const { sim, clients, at, changed } = cluster;
      const owed = orderUndisseminated(cluster);
      sim.kill(0);
      const calls = [owed, clients[1].incr("n")];
      assert.deepEqual(calls.map((call) => sim.finish(call)).sort(), ["3", "4"]);
      assert.deepEqual(changed(2), [1, sim.ordering]);
      assert.equal(at(2, sim.ordering).leader, 2, "the dead replica's turn is passed over");
      checkOutcome(sim);
    });

    test("withholding: only one correct replica can execute, and the others catch up from it", () => {
      const { sim, clients, changed } = warmCluster(protocol, 4, 0);
      const heights = () => [1, 2, 3].map((id) => sim.report(id).height);
      const [before] = heights();
      // Replica 2 is left out of the ordering. Replica 3 gets no batch, only the primary's grounds.
      const releases = [
        sim.drop(({ to, instance }) => to === 2 && instance === sim.ordering),
        sim.drop(
          ({ from, to, instance, message }) =>
            to === 3 &&
            [1, 2].includes(instance) &&
            (from !== 0 || withoutPayload(message) !== message),
        ),
        sim.drop(({ from, kind }) => from === 0 && kind.startsWith("exec")),
      ];
      let executed = 0;
      sim.listen((id, event) => id === 1 && event.kind === "block" && (executed += event.commands));
      const calls = clients.map((client) => client.incr("n"));
      sim.until("replica 1 executes both", () => executed === 2);
      assert.deepEqual(heights().slice(1), [before, before]);
      assert.deepEqual(changed(1), []);
      assert.ok(calls.every(({ done }) => !done));

      sim.kill(0);
      for (const release of releases) release();
      assert.deepEqual(calls.map((call) => sim.finish(call)).sort(), ["3", "4"]);
      checkOutcome(sim);
    });
  });
}
