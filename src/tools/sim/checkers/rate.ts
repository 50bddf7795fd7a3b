/** What clients must get while the faulty replicas go on being faulty. */
import { OpenLoop } from "../open-loop.js";
import type { Simulation } from "../simulation.js";
import { Violation } from "./violation.js";

const CLIENTS = 3;
const CALLS_PER_SECOND = 6;
/** Time to replace leaders, and for clients to leave bad coordinators. Then the measured time. */
const SETTLE_MS = 12_000;
const MEASURE_MS = 15_000;
/** The bounds: so many milliseconds, and so many of the slowest round trips on top. */
const MEDIAN = { ms: 250, trips: 8 };
const LONGEST = { ms: 10_000, trips: 30 };

/**
 * New clients call at a steady rate, starting at any replica. Each must have all of its calls answered,
 * half of them within a few round trips. `tripMs` is the longest that one takes, with its votes.
 */
export function checkRate(sim: Simulation, tripMs: number): void {
  const homes = sim.random.shuffled(sim.ids).slice(0, CLIENTS);
  const load = new OpenLoop(sim, { homes, perSecond: CALLS_PER_SECOND, key: "bob" });
  const medianMsMax = MEDIAN.ms + MEDIAN.trips * tripMs;
  const longestMsMax = LONGEST.ms + LONGEST.trips * tripMs;
  sim.run(SETTLE_MS + LONGEST.trips * tripMs);
  const fromMs = sim.nowMs;
  sim.run(MEASURE_MS);
  load.finish(longestMsMax);
  sim.counts.add("rate-checked");
  for (const client of load.clients) {
    const { made, answered, medianMs, maxMs } = load.service(fromMs, client);
    if (answered === made && medianMs <= medianMsMax && maxMs <= longestMsMax) continue;
    const [median, longest] = [`${Math.round(medianMs)}`, `${Math.round(maxMs)}`];
    const got = `${answered} of ${made} answers, a median of ${median} ms and at most ${longest} ms`;
    const bounds = `${Math.round(medianMsMax)} and ${Math.round(longestMsMax)} ms`;
    const detail = `client ${client.address} got ${got}; the bounds are ${bounds}`;
    throw new Violation("rate", `${detail}\n${sim.overview()}`);
  }
}
