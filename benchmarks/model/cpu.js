// The CPU time of a put, in the lab and on three real replicas with threads.
import { fileURLToPath } from "node:url";
import { runCase } from "../../dist/tools/lab/run-case.js";
import { note } from "../support/script.js";
import { benchIn, measureThreads } from "../threads/main-thread.js";

/** The calibration uses none of these. */
const LOADS = {
  "4,096 in flight": { clients: 6, inFlight: 4096, valueBytes: 512 },
  "8,192 of 1 KiB": { clients: 9, inFlight: 8192, valueBytes: 1024 },
  "One put in a request": { clients: 96, inFlight: 4096, valueBytes: 512, single: true },
};
const REPLICAS = 3;

/** The lab's batches are all of one size: here, the mean of the real ones. */
function simulate({ inFlight, valueBytes, single }, { putsPerBatch }, costs) {
  const batch = Math.round(putsPerBatch);
  const lab = {
    ...{ protocol: "destiny", replicas: REPLICAS, failed: 0, regions: ["eastus"], linkMbps: 6000 },
    ...{ batch, clients: Math.round(inFlight / batch), payloadBytes: valueBytes },
    singlePuts: single && "grouped",
    plan: { kind: "steady", warmUp: 10, measured: 50 },
  };
  return runCase(lab, costs).usPerPut;
}

/** Gives rows of a name, the simulated µs and the real ones. */
export async function compareCpu(costs, flags, signal) {
  const bench = await benchIn(fileURLToPath(new URL("../..", import.meta.url)));
  const rows = [];
  for (const [name, load] of Object.entries(LOADS)) {
    note(`${name}, on real processes`);
    const real = await measureThreads(bench, { ...flags, ...load, threads: 3 }, signal);
    const { mainMean, allMean } = simulate(load, real, costs);
    rows.push([`${name}: µs a put, main thread`, mainMean, real.mainUs]);
    rows.push([`${name}: µs a put, all threads`, allMean, real.mainUs + real.othersUs]);
  }
  return rows;
}
