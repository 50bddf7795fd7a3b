/** Cheap bounds and guesses from a case's settings. They steer the searches, and say what runs first. */
import { type Case, hasFixedPrimary, isBaseline, isLinear, type Setup } from "./case.js";
import { type Calibration, costMs } from "./model/costs.js";
import { POOL_CORES } from "./model/machine.js";
import { oneWayMs, pathMbps } from "./model/regions.js";
import { KEY_BYTES } from "./model/workload.js";
import { RULES } from "./model/world.js";

const VOTE_BYTES = 100;

/** The longest round trip among the regions, or what the work on a batch takes where that is more. */
export function tripMs({ regions }: Setup): number {
  return Math.max(10, ...regions.flatMap((from) => regions.map((to) => 2 * oneWayMs(from, to))));
}

/** How many votes a replica receives for each batch. Prime bundles its own. */
function votesOf({ protocol, replicas, failed }: Setup): number {
  if (isLinear(protocol) || protocol === "prime") return 3;
  return (replicas - failed) * (protocol.includes("hybster") ? 1 : 2);
}

/** The commands per second that a main thread allows if it pays only for puts, requests and batches. */
export function mainThreadLimit(
  { batch, payloadBytes, singlePuts }: Setup,
  costs: Calibration,
): number {
  const requests = singlePuts ? batch : 1;
  const batchMs =
    batch * costMs(costs.put, payloadBytes) + requests * costs.requestMs + costs.batchMs;
  return (1000 * batch) / batchMs;
}

/** Batches per second, by the tightest of a few bounds. */
export function estimatedRate(setup: Setup, costs: Calibration): number {
  const { protocol, batch, payloadBytes, linkMbps } = setup;
  if (protocol === "hotstuff") return 2000 / tripMs(setup);
  const votes = votesOf(setup);
  const voteMs = costs.messageMs + costMs(costs.decode, VOTE_BYTES) + costs.handleMs;
  const requests = setup.singlePuts ? batch : 1;
  const copyMs = (8 * batch * (KEY_BYTES + payloadBytes)) / (1000 * linkMbps);
  // Under one primary every batch is a block.
  const blockMs = hasFixedPrimary(protocol) ? costs.blockMs : 0;
  const signatures = requests + (protocol.includes("hybster") ? votes : 0);
  const boundsMs = [
    (1000 * batch) / mainThreadLimit(setup, costs) + votes * voteMs + 5 * costs.jobMs + blockMs,
    2 * votes * costMs(costs.network, VOTE_BYTES),
    (signatures * costs.verifyMs + costs.verifyGroupMs + 4 * costs.signShareMs) / POOL_CORES,
    copyMs,
  ];
  if (hasFixedPrimary(protocol)) {
    const peers = setup.replicas - setup.failed - 1;
    const [home = "eastus"] = setup.regions;
    const thinnest = Math.min(...setup.regions.map((to) => pathMbps(home, to)));
    boundsMs.push(
      peers * copyMs,
      (copyMs * linkMbps) / thinnest,
      tripMs(setup) / 2 / RULES.pipelineDepth,
    );
  }
  return 1000 / Math.max(...boundsMs);
}

/** Roughly the host's CPU seconds for simulating one batch. The microseconds were measured. */
export function batchEffort(setup: Setup): number {
  const live = setup.replicas - setup.failed;
  const [batchUs, voteUs] = isBaseline(setup.protocol) ? [20, 1] : [80 + live / 2, 4];
  const bundledUs = setup.protocol === "prime" ? live / 3 : 0;
  return (live * (batchUs + bundledUs + votesOf(setup) * voteUs)) / 1e6;
}

export function effortOf(lab: Case): number {
  const { plan, clients, pauseMs = 0 } = lab;
  const rounds =
    plan.kind === "steady"
      ? plan.warmUp + plan.measured
      : (1.5 * plan.endMs) / (pauseMs + tripMs(lab));
  return rounds * clients * batchEffort(lab);
}
