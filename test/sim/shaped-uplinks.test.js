// Each replica has one uplink, behind a token bucket, and a single primary carries all the load.
import assert from "node:assert/strict";
import { test } from "node:test";
import { delaying } from "../../dist/tools/sim/adversaries/patient/delaying.js";
import { steadyCluster, throughputOf } from "./support/service.js";

const REPLICAS = 5;
/** 5 Mbit/s. */
const BYTES_PER_MS = 625;

/** Gives the share of a sound leader's uplink that the load fills, once it has settled. */
function saturate(protocol, { firstBytesPerMs = BYTES_PER_MS, byzantine } = {}) {
  const sim = steadyCluster(protocol, { replicas: REPLICAS, byzantine });
  sim.links.paths = (from) => {
    if (from >= REPLICAS) return { latencyMs: 0.5 };
    const bytesPerMs = from === 0 ? firstBytesPerMs : BYTES_PER_MS;
    return { latencyMs: 0.5, bytesPerMs, uplink: true, burstBytes: 16_384 };
  };
  const load = { home: 1, clients: 16, valueBytes: 8000, settleMs: 6000, measureMs: 3000 };
  const share = ((REPLICAS - 1) * throughputOf(sim, load)) / BYTES_PER_MS;
  return { share, views: [...new Set(sim.viewChanges.map(({ view }) => view))] };
}

for (const protocol of ["linear-hybster", "pbft"]) {
  test(`a primary that fills its uplink keeps its place: ${protocol}`, () => {
    const { share, views } = saturate(protocol);
    assert.deepEqual(views, []);
    assert.ok(share > 0.8, `${share} of the link`);
  });
}

for (const [what, options] of [
  ["whose uplink has a third of the others' rate", { firstBytesPerMs: BYTES_PER_MS / 3 }],
  ["that holds its proposals back", { byzantine: { 0: [delaying({ orderMs: 400 })] } }],
]) {
  test(`a primary ${what} is replaced, once`, () => {
    const { share, views } = saturate("linear-hybster", options);
    assert.deepEqual(views, [1]);
    assert.ok(share > 0.8, `${share} of the link`);
  });
}
