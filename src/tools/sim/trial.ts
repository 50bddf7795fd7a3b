/** What f faulty replicas cost correct clients under a steady load, beside what their crash costs. */
import { type Protocol, usesSigner } from "../../formats/protocols.js";
import type { Behaviour } from "./adversaries/behaviour.js";
import { type Delays, delaying } from "./adversaries/patient/delaying.js";
import { OpenLoop, type Service } from "./open-loop.js";
import { type Simulation, simulate } from "./simulation.js";
import type { Processor } from "./world.js";

/** The cluster, and where its f faulty replicas stand. */
export interface Setting {
  readonly protocol: Protocol;
  readonly faults: number;
  /** Between any two parties, clients included. */
  readonly roundTripMs: number;
  /** As primaries they are first in line to lead the order. As owners they are last. */
  readonly role: "primary" | "owner";
  /** Processors set the capacity, in place of a quota. So calls are many, and queue behind each other. */
  readonly busy?: boolean;
}

/** The worst that any one correct client got. */
export interface Outcome {
  /** The share of its calls that were answered by the end. */
  readonly served: number;
  readonly medianMs: number;
  readonly maxMs: number;
}

/**
 * About the costs of real processes. The quota makes half of what the cluster can carry few enough
 * calls to simulate for minutes, and leaves them as quick as any: a backlog drains only at twice the load.
 */
const PROCESSOR: Processor = {
  messageMs: 0.02,
  jobMs: 0.2,
  commandMs: 0.1,
  quota: { perSecond: 20, burst: 8 },
};
const BUSY_PROCESSOR: Processor = { messageMs: 0.02, jobMs: 0.2, commandMs: 4 };
/** Few and large, which only makes long runs quicker. */
const LOG = { segmentBytes: 4e6, cacheBytes: 4e6 };
/** No call may take longer. Those that are open at the end get this long. */
const CALL_MS_MAX = 10_000;
/** Capacity is measured on a burst of this many calls, once the cluster has settled. */
const BURST = { calls: 400, settleMs: 5000 };
const SUSTAINED = { fromMs: 5000, untilMs: 12_000, debtMax: 0.25 };

function replicasOf({ protocol, faults }: Setting): number {
  return (usesSigner(protocol) ? 2 : 3) * faults + 1;
}

/** Starts a cluster whose faulty replicas behave so, or else are crashed. */
export function start(setting: Setting, behaviour: Behaviour | undefined): Simulation {
  const { protocol, faults, roundTripMs, role } = setting;
  const replicas = replicasOf(setting);
  const first = role === "primary" ? 0 : replicas - faults;
  const faulty = Array.from({ length: faults }, (_, i) => first + i);
  const path = { latencyMs: roundTripMs / 2 };
  const sim = simulate({
    protocol,
    replicas,
    log: LOG,
    processor: setting.busy ? BUSY_PROCESSOR : PROCESSOR,
    paths: () => path,
    byzantine: behaviour ? Object.fromEntries(faulty.map((id) => [id, [behaviour]])) : {},
  });
  if (!behaviour) sim.kill(...faulty);
  return sim;
}

/** How many calls a second the cluster answers when they all come at once, with its faulty replicas crashed. */
export function capacityOf(setting: Setting): number {
  const sim = start(setting, undefined);
  const clients = sim.ids.map((home) => sim.client({ home }));
  for (const client of clients) sim.finish(client.put("first", ""));
  sim.run(BURST.settleMs);
  const startMs = sim.nowMs;
  for (let i = 0; i < BURST.calls; i++) clients[i % clients.length]?.put(`k${i}`, "");
  sim.until("the burst is served", () => clients.every(({ waiting }) => waiting === 0));
  return (1000 * BURST.calls) / (sim.nowMs - startMs);
}

/** The most that a median may be, beside that with the faulty replicas crashed. */
export function medianMsMax(baseline: Outcome): number {
  return Math.max(3 * baseline.medianMs, baseline.medianMs + 50);
}

/** The share of its bounds that an outcome uses. Above 1 it falls short. */
export function harmOf(outcome: Outcome, baseline: Outcome): number {
  if (outcome.served < 1) return Infinity;
  return Math.max(outcome.medianMs / medianMsMax(baseline), outcome.maxMs / CALL_MS_MAX);
}

/**
 * The median that some delays can keep up. That is 0 if a primary runs up a debt by them, or a client
 * leaves a liar that needs it to stay.
 */
export function sustainedMs(setting: Setting, delays: Delays, perSecond: number): number {
  const sim = start(setting, delaying(delays));
  const load = new OpenLoop(sim, { homes: sim.ids, perSecond });
  let debt = 0;
  for (const id of sim.live()) sim.probe(id).watchDebts((found) => (debt = Math.max(debt, found)));
  const needsClients = setting.role === "owner" || delays.replyMs > 0;
  const left = (): boolean =>
    load.clients.some(({ session }, home) => sim.host(home).tactics && session.replica !== home);
  while (sim.nowMs < SUSTAINED.untilMs) {
    sim.run(500);
    if ((setting.role === "primary" && debt > SUSTAINED.debtMax) || (needsClients && left()))
      return 0;
  }
  return Math.max(...load.clients.map((client) => load.service(SUSTAINED.fromMs, client).medianMs));
}

/** Every replica is the home of one correct client, the faulty ones too. */
export function runTrial(
  setting: Setting,
  behaviour: Behaviour | undefined,
  perSecond: number,
  durationMs: number,
): Outcome {
  const sim = start(setting, behaviour);
  const load = new OpenLoop(sim, { homes: sim.ids, perSecond });
  sim.run(durationMs);
  load.finish(CALL_MS_MAX);
  const services = load.clients.map((client) => load.service(0, client));
  const most = (of: (service: Service) => number): number => Math.max(...services.map(of));
  return {
    served: 1 - most(({ made, answered }) => 1 - answered / made),
    medianMs: most(({ medianMs }) => medianMs),
    maxMs: most(({ maxMs }) => maxMs),
  };
}
