// Counts, in the simulator, what replicas send each other for a batch when nothing fails.
import { simulate } from "../../dist/tools/sim/simulation.js";

/** Long enough for the last ExecSig of a round to arrive. */
const DRAIN_MS = 30;

/**
 * Each of `clients` clients makes one call per round, at its own coordinator if the protocol has
 * them. Gives the messages per batch by kind. Heartbeats go by the clock, and are left out.
 */
export function countMessages({ protocol, replicas, clients = 1, rounds }) {
  const sim = simulate({ protocol, replicas });
  // A client leaves a replica that does not vote yet.
  sim.run(DRAIN_MS);
  // The last replicas, so that a lone coordinator is not the primary.
  const users = sim.ids.slice(-clients).map((home) => sim.client({ home }));
  const round = () => {
    for (const call of users.map((user) => user.incr("n"))) sim.finish(call);
    sim.run(DRAIN_MS);
  };
  // Opens the sessions.
  round();

  const totals = new Map();
  let batches = 0;
  sim.tap(({ kind }) => {
    if (kind !== "status") totals.set(kind, (totals.get(kind) ?? 0) + 1);
  });
  sim.listen((_, { kind, instance }) => {
    if (kind === "proposed" && instance < replicas) batches++;
  });
  for (let i = 0; i < rounds; i++) round();

  const byKind = Object.fromEntries([...totals].map(([kind, total]) => [kind, total / batches]));
  return { batches, byKind, perBatch: Object.values(byKind).reduce((sum, count) => sum + count) };
}
