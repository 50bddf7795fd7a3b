/** One seed's run: a storm of faults under load, a healed network, perhaps upgrades, and the checks. */
import { PROOF_KINDS } from "../../formats/proof-kind.js";
import type { Behaviour } from "./adversaries/behaviour.js";
import { startFaultyClient } from "./adversaries/faulty-client.js";
import { checkOutcome } from "./checkers/outcome.js";
import { checkRate } from "./checkers/rate.js";
import { type CheckerName, Violation } from "./checkers/violation.js";
import { damageIndex, damageSegment, type Storm } from "./mishaps.js";
import { type Case, drawPlan, type Plan } from "./plan.js";
import { Simulation } from "./simulation.js";
import { layOut, worstTripMs } from "./terrain.js";
import { Operators } from "./upgrades.js";
import { startLoad } from "./workload.js";

export interface SeedResult extends Case {
  readonly violation: { readonly checker: CheckerName; readonly message: string } | undefined;
  readonly counts: Record<string, number>;
  readonly steps: number;
  readonly simulatedMs: number;
}

export interface SeedOptions {
  readonly trace?: ((line: string) => void) | undefined;
  /** Draws Byzantine behaviours from these only. */
  readonly behaviours?: readonly Behaviour[];
}

/** Load goes on for this long after the storm, so that recovery happens under it. */
const AFTERMATH_MS = 500;
/** Several leaders in a row may be faulty, and tiny windows on slow links make slow work. */
const RECOVERY_MS_MAX = 60_000;
const RECOVERY_TRIPS_MAX = 200;

export function runSeed(which: Case, { trace, behaviours }: SeedOptions = {}): SeedResult {
  const plan = drawPlan(which, behaviours);
  const sim = new Simulation({ ...plan.options, trace });
  sim.note(`plan ${JSON.stringify(plan, namesOnly)}`);
  let violation: SeedResult["violation"];
  try {
    play(sim, plan);
  } catch (error) {
    if (!(error instanceof Violation)) throw error;
    const stack = error.cause instanceof Error ? `\n${error.cause.stack}` : "";
    violation = { checker: error.checker, message: error.message + stack };
  }
  const { steps, nowMs: simulatedMs } = sim.scheduler;
  return { ...which, violation, counts: sim.counts.toJSON(), steps, simulatedMs };
}

function namesOnly(_: string, value: unknown): unknown {
  return (value as { name?: string } | null)?.name ?? value;
}

function play(sim: Simulation, plan: Plan): void {
  const random = sim.random.fork();
  for (const host of sim.ids.flatMap((id) => sim.hostsOf(id))) {
    host.clockRate = 1 + random.between(-plan.drift, plan.drift);
    if (plan.drift > 0) sim.counts.add("clock-drift");
  }
  sim.links.weather = plan.weather;
  layOut(sim, plan.terrain);
  sim.start(...sim.ids);

  const stops = Array.from({ length: plan.clients }, () => {
    const client = sim.client({ home: random.pick(sim.ids), proof: random.pick(PROOF_KINDS) });
    client.timeoutMs = plan.callTimeoutMs;
    return startLoad(sim, client, plan.load);
  });
  if (plan.faultyClient) stops.push(startFaultyClient(sim));

  const dead = weather(sim, plan);
  const withinMs = RECOVERY_MS_MAX + RECOVERY_TRIPS_MAX * worstTripMs(plan.terrain);
  const endLoad = (): void => stops.forEach((stop) => stop());
  sim.links.weather = { ...plan.weather, loss: 0, duplication: 0, reordering: 0 };
  sim.heal();
  sim.run(AFTERMATH_MS);
  if (plan.upgrades > 0) {
    // One that loses its index in the middle of an upgrade would be absent from it.
    if (plan.indexFlips > 0) sim.run(2 * (plan.options.state?.auditMs ?? 0));
    const members = sim.ids.filter((id) => !dead.has(id));
    const operators = new Operators(sim, { members, absent: plan.wiped[0], withinMs, endLoad });
    for (let i = 0; i < plan.upgrades; i++) operators.upgrade();
    sim.run(AFTERMATH_MS);
  }
  endLoad();
  if (plan.steady) checkRate(sim, tripMsOf(plan));
  const correct = sim.ids.filter((id) => !dead.has(id) && !sim.host(id).tactics);
  checkOutcome(sim, correct, withinMs);
}

/** The slowest round trip that a plan allows, with a vote at each end. */
function tripMsOf({ weather, options, terrain }: Plan): number {
  const { syncMsMax = 0, offloadMsMax = 0 } = options;
  const hopMs = weather.latencyMs + weather.jitterMs + syncMsMax + offloadMsMax;
  return 2 * hopMs + worstTripMs(terrain);
}

/** Runs through the storm, undoes what passes, and gives the replicas that are down for good. */
function weather(sim: Simulation, plan: Plan): Set<number> {
  const random = sim.random.fork();
  const dead = new Set<number>();
  const repairs = new Set<() => void>();
  let over = false;
  const storm: Storm = {
    sim,
    random,
    during: (delayMs, act) => sim.scheduler.after(delayMs, () => over || act()),
    later(act) {
      repairs.add(act);
      const delayMs = random.pick([10, 300, 1500, 4000]) * random.between(0.2, 1);
      storm.during(delayMs, () => repairs.delete(act) && act());
    },
    revive: (id) => dead.has(id) || sim.start(id),
  };
  const sometime = (name: string, act: () => void): void =>
    storm.during(random.between(0, plan.stormMs), () => {
      sim.counts.add(name);
      act();
    });

  for (let i = 0; i < plan.mishapCount && plan.mishaps.length > 0; i++) {
    const { name, strike } = random.pick(plan.mishaps);
    sometime(name, () => strike(storm));
  }
  for (const id of plan.doomed) sometime("death", () => dead.add(id) && sim.powerOff([id]));
  for (const id of plan.wiped) {
    sometime("wipe", () => {
      sim.wipe(id);
      storm.later(() => storm.revive(id));
    });
  }
  const atTimes = (count: number, act: () => void): void => {
    for (let i = 0; i < count; i++) storm.during(random.between(0, plan.stormMs), act);
  };
  for (const id of plan.rotting) atTimes(random.int(1, 4), () => damageSegment(storm, id));
  atTimes(plan.indexFlips, () => damageIndex(storm));
  sim.run(plan.stormMs);
  over = true;
  for (const repair of repairs) repair();
  return dead;
}
