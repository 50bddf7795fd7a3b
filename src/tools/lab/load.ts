/** How hard and how long a case is driven. One rule serves every protocol of a kind. */
import { type Case, hasFixedPrimary, type LabProtocol } from "./case.js";
import { KEY_BYTES } from "./model/workload.js";

export type Setup = Omit<Case, "clients" | "plan">;

/** Roughly the most that one thread executes, and that one leader's pipeline orders, in a second. */
const COMMANDS_MAX = 200_000;
const BATCHES_MAX = { onePrimary: 200, manyPrimaries: 1000 };
/** Longer than an unloaded request takes across all ten regions. */
const ROUND_TRIP_SECONDS = 0.6;
const CLIENTS_MIN = 4;

/** Cheap cases run for more rounds, until they have done about this much `effort`. */
const EFFORT_ENOUGH = 1e6;
const ROUNDS = { min: 3, max: 24 };
/** Running a batch on a simulated replica takes about as long as delivering this many votes. */
const BATCH_EFFORT = 60;

const LINEAR: readonly LabProtocol[] = ["destiny", "linear-hybster", "sbft", "dqsbft", "hotstuff"];

/** Whether a batch costs messages in proportion to N, and not to N². */
export function isLinear(protocol: LabProtocol): boolean {
  return LINEAR.includes(protocol);
}

/** Enough clients to keep a cluster busy, evenly spread over its regions or its replicas. */
function clientsFor(setup: Setup): number {
  const { protocol, batch } = setup;
  const live = setup.replicas - setup.failed;
  // Each replica gets to propose one batch in its turn, however many wait.
  if (protocol === "hotstuff") return live * Math.ceil(CLIENTS_MIN / (live - 1));
  const copySeconds = (8 * batch * (KEY_BYTES + setup.payloadBytes)) / (setup.linkMbps * 1e6);
  const broadcastSeconds = (live - 1) * copySeconds;
  const inFlight = (batchesMax: number, linkSeconds: number): number =>
    Math.min(batchesMax, COMMANDS_MAX / batch, 1 / linkSeconds) *
    (ROUND_TRIP_SECONDS + 2 * broadcastSeconds);
  if (hasFixedPrimary(protocol)) {
    const wanted = Math.max(CLIENTS_MIN, inFlight(BATCHES_MAX.onePrimary, broadcastSeconds));
    return setup.regions.length * Math.ceil(wanted / setup.regions.length);
  }
  return live * Math.max(1, Math.round(inFlight(BATCHES_MAX.manyPrimaries, copySeconds) / live));
}

/** Roughly the work of simulating one answer for each client, in votes delivered. */
function roundEffort({ protocol, replicas, failed }: Setup, clients: number): number {
  const live = replicas - failed;
  return clients * live * (BATCH_EFFORT + (isLinear(protocol) ? 0 : 2 * live));
}

export function effortOf(lab: Case): number {
  const { plan } = lab;
  const rounds = plan.kind === "steady" ? plan.warmUp + plan.measured : plan.endMs / 500;
  return rounds * roundEffort(lab, lab.clients);
}

export function steadyCase(setup: Setup, clients = clientsFor(setup), care = 1): Case {
  const affordable = Math.floor((care * EFFORT_ENOUGH) / roundEffort(setup, clients));
  const rounds = Math.min(Math.max(affordable, ROUNDS.min), ROUNDS.max);
  const warmUp = Math.round(rounds / 4);
  return { ...setup, clients, plan: { kind: "steady", warmUp, measured: rounds - warmUp } };
}
