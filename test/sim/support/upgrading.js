// What the stories about upgrades share.
import { storeOfVersion } from "../../../dist/tools/sim/upgrades.js";
import { cluster, TIMEOUT_MS } from "../scenarios/story.js";

export const [FIRST, SECOND] = [1, 2].map(storeOfVersion);
export const packed = (app, letter) => ({
  ...app,
  [Symbol.for("destiny-bft.pack")]: letter.repeat(64),
});
/** The second version's code under the first one's number. */
export const EDITED = { ...SECOND, version: 1 };
/** The state is written only when a replica is stopped cleanly, or takes a snapshot. */
export const LAZY = { app: FIRST, state: { flushMs: 1e7 } };

export const heightOf = (sim, id) => sim.report(id).height;
export const failures = (sim, ids = sim.ids) => ids.map((id) => sim.host(id).failure);

export function stop(sim, ...ids) {
  for (const id of ids) sim.stop(id);
  sim.until("they stop", () => ids.every((id) => !sim.host(id).process), 15 * TIMEOUT_MS);
}

export function startWith(sim, app, ...ids) {
  sim.install(app, ...ids);
  sim.start(...ids);
}

export function level(sim, ids = sim.ids) {
  const heights = () => new Set(ids.map((id) => (sim.host(id).core ? heightOf(sim, id) : NaN)));
  sim.until("one height", () => heights().size === 1 && !heights().has(NaN));
  return heightOf(sim, ids[0]);
}

/** A cluster that has run a few blocks, and a client of it. */
export function used(protocol, options) {
  const sim = cluster(protocol, { ...LAZY, ...options });
  const client = sim.client();
  for (let i = 0; i < 3; i++) sim.finish(client.incr("n"));
  return { sim, client, last: level(sim) };
}
