// Clusters with default rules and tuning, for stories that run long enough to measure a rate.
import { OpenLoop } from "../../../dist/tools/sim/open-loop.js";
import { cluster, events } from "../scenarios/story.js";

/** Few and large segments only make long runs quicker. */
const LOG = { segmentBytes: 4e6, cacheBytes: 4e6 };

export function steadyCluster(protocol, { roundTripMs = 1, ...options } = {}) {
  const path = { latencyMs: roundTripMs / 2 };
  const sim = cluster(protocol, { log: LOG, paths: () => path, ...options });
  return Object.assign(sim, { viewChanges: events(sim, ({ kind }) => kind === "view") });
}

/** What the worst served of some clients gets, once the cluster has had time to adapt. */
export function serviceOf(sim, homes, { settleMs = 8000, measureMs = 6000, ...offer } = {}) {
  const load = new OpenLoop(sim, { homes, perSecond: 4 * homes.length, ...offer });
  sim.run(settleMs);
  const fromMs = sim.nowMs;
  sim.run(measureMs);
  load.finish(10_000);
  const all = load.clients.map((client) => load.service(fromMs, client));
  return {
    unanswered: all.reduce((sum, { made, answered }) => sum + made - answered, 0),
    medianMs: Math.max(...all.map(({ medianMs }) => medianMs)),
    maxMs: Math.max(...load.clients.map((client) => load.service(0, client).maxMs)),
  };
}

/** Clients that each keep one put in flight. Gives the bytes answered per millisecond. */
export function throughputOf(sim, { home, clients, valueBytes, settleMs, measureMs }) {
  const value = "x".repeat(valueBytes);
  let answered = 0;
  for (let i = 0; i < clients; i++) {
    const client = sim.client({ home });
    const turn = () => (client.put(`k${i}`, value).onEnd = () => (answered++, turn()));
    turn();
  }
  sim.run(settleMs);
  answered = 0;
  sim.run(measureMs);
  return (answered * valueBytes) / measureMs;
}

/** A client at each home, who keeps this many puts of 4 kB in flight. */
export function fillLinks(sim, homes, calls) {
  const load = { answered: 0 };
  for (const home of homes) {
    const client = sim.client({ home });
    for (let i = 0; i < calls; i++) {
      const put = () => client.put(`k${home}${i}`, "x".repeat(4000));
      const turn = () => (put().onEnd = () => (load.answered++, turn()));
      turn();
    }
  }
  return load;
}
