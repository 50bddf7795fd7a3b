/**
 * Finds a setup's peak throughput, and its latency on the way there. What to run next follows from the
 * results so far and from nothing else, so an interrupted search goes on where it stopped.
 */
import {
  type Case,
  hasFixedPrimary,
  isBaseline,
  type Measurement,
  type Setup,
  takesTurns,
} from "./case.js";
import { batchEffort, estimatedRate, mainThreadLimit, tripMs } from "./estimate.js";
import type { Calibration } from "./model/costs.js";
import type { Lookup } from "./results.js";

/** The search starts with enough clients for this many round trips at the estimated rate. */
const START_TRIPS = 3;
/** It doubles them until that gains less than this. */
const GAIN_MIN = 0.04;
/** It also ends once a resource is full, and requests take this many times as long as at light load. */
const SATURATED = { busy: 1, slowdown: 2.5 };
/** What is enough for a rough search. */
const NEARLY_SATURATED = { busy: 0.9, slowdown: 2 };
/** A rough one also ends at this share of what the main thread allows, which no load can pass. */
const NEAR_LIMIT = 0.9;
/** The peak is the lightest load that gives this share of the highest throughput. */
const PLATEAU = 0.99;
/** A light load is one client in each region, who rest if they would exceed this share of the estimate. */
const LIGHT_SHARE = 0.25;
const ROUNDS_MAX = 24;

/** How much work goes into a search. */
export interface Care {
  /** The least number of answers for each client. The first third are a warm-up. */
  readonly rounds: number;
  /** Cheap cases get more, until they take about this much of the host's CPU time. */
  readonly seconds: number;
  /** The light load and the peak are run with this many seeds. */
  readonly seeds: number;
  /** More points for the curve, as shares of the clients that the search starts with. */
  readonly shares: readonly number[];
  /** Whether cases are so dear that the search gives up the last tenth of the peak. */
  readonly rough?: boolean;
  /** Whether the peak is run again with twice the clients, and for twice as long. */
  readonly doubled?: boolean;
}

export interface Point {
  readonly lab: Case;
  readonly measurement: Measurement;
}

export interface Found {
  /** With the first seed, from the lightest load to the heaviest. */
  readonly curve: readonly Point[];
  readonly best: Point;
  /** One for each seed. */
  readonly light: readonly Measurement[];
  readonly peak: readonly Measurement[];
  readonly doubled?: { readonly clients: Measurement; readonly length: Measurement };
}

export function steadyCase(
  setup: Setup,
  clients: number,
  care: Pick<Care, "rounds" | "seconds">,
): Case {
  const affordable = Math.floor(care.seconds / (clients * batchEffort(setup)));
  const rounds = Math.max(care.rounds, Math.min(affordable, ROUNDS_MAX));
  const warmUp = Math.round(rounds / 3);
  return { ...setup, clients, plan: { kind: "steady", warmUp, measured: rounds - warmUp } };
}

export function withSeeds(lab: Case, seeds: number): Case[] {
  return Array.from({ length: seeds }, (_, i) =>
    i === 0 ? lab : { ...lab, seed: (lab.seed ?? 1) + i },
  );
}

/** Spreads about `wanted` clients evenly. Where every leader then has load, none wastes slots on no-ops. */
function loadedCase(setup: Setup, wanted: number, care: Care): Case {
  const { protocol, regions } = setup;
  const live = setup.replicas - setup.failed;
  const byReplica = !hasFixedPrimary(protocol) && wanted >= (isBaseline(protocol) ? 0.7 : 3) * live;
  const unit = byReplica ? live : regions.length;
  const lab = steadyCase(setup, unit * Math.max(1, Math.round(wanted / unit)), care);
  return byReplica && takesTurns(protocol) ? { ...lab, unfilled: true } : lab;
}

export function startCase(setup: Setup, care: Care, costs: Calibration): Case {
  const { protocol, replicas, failed } = setup;
  const wanted = (estimatedRate(setup, costs) * START_TRIPS * tripMs(setup)) / 1000;
  // In HotStuff each replica proposes one batch in its turn, so each needs a client or two.
  const least = protocol === "hotstuff" ? 2 : Number(isBaseline(protocol));
  return loadedCase(setup, Math.max(wanted, least * (replicas - failed)), care);
}

function lightCase(setup: Setup, care: Care, costs: Calibration): Case {
  const clients = Math.min(setup.regions.length, setup.replicas - setup.failed);
  const pauseMs = (1000 * clients) / (LIGHT_SHARE * estimatedRate(setup, costs)) - tripMs(setup);
  // An idle cluster's heartbeats and no-ops cost more than these few requests.
  const lab = steadyCase(setup, clients, { ...care, seconds: care.seconds / 8 });
  return pauseMs > 0 ? { ...lab, pauseMs: Math.round(pauseMs) } : lab;
}

function isSaturated({ busy, latencyMs }: Measurement, light: Measurement, care: Care): boolean {
  const busiest = Math.max(...Object.values(busy));
  const least = care.rough ? NEARLY_SATURATED : SATURATED;
  return busiest >= least.busy && latencyMs.mean >= least.slowdown * light.latencyMs.mean;
}

/** Yields each case that it needs, and is given its measurement. */
export type Procedure<Result> = Generator<Case, Result, Measurement>;

export function* measureAll(cases: readonly Case[]): Procedure<Measurement[]> {
  const measurements: Measurement[] = [];
  for (const lab of cases) measurements.push(yield lab);
  return measurements;
}

export function* search(setup: Setup, care: Care, costs: Calibration): Procedure<Found> {
  const [lightest, start] = [lightCase(setup, care, costs), startCase(setup, care, costs)];
  const twice = (lab: Case): Case => ({
    ...lab,
    plan: steadyCase(setup, 2 * lab.clients, care).plan,
    clients: 2 * lab.clients,
  });
  const enough = care.rough ? NEAR_LIMIT * mainThreadLimit(setup, costs) : Infinity;
  const light = { lab: lightest, measurement: yield lightest };
  const curve: Point[] = [light];
  for (const share of care.shares) {
    const lab = loadedCase(setup, share * start.clients, care);
    const isNew = curve.every((point) => point.lab.clients < lab.clients || point.lab.pauseMs);
    if (isNew && lab.clients < start.clients) curve.push({ lab, measurement: yield lab });
  }
  for (let lab = start, before = 0; ; lab = twice(lab)) {
    const measurement = yield lab;
    curve.push({ lab, measurement });
    if (measurement.commandsPerSecond <= (1 + GAIN_MIN) * before) break;
    if (isSaturated(measurement, light.measurement, care)) break;
    if (measurement.commandsPerSecond >= enough) break;
    before = measurement.commandsPerSecond;
  }

  const highest = Math.max(...curve.map(({ measurement }) => measurement.commandsPerSecond));
  const best =
    curve.find((point) => point.measurement.commandsPerSecond >= PLATEAU * highest) ?? light;
  const found = {
    curve,
    best,
    light: yield* measureAll(withSeeds(lightest, care.seeds)),
    peak: yield* measureAll(withSeeds(best.lab, care.seeds)),
  };
  const { plan } = best.lab;
  if (!care.doubled || plan.kind !== "steady") return found;
  const clients = yield twice(best.lab);
  const length = yield {
    ...best.lab,
    plan: { ...plan, warmUp: 2 * plan.warmUp, measured: 2 * plan.measured },
  };
  return { ...found, doubled: { clients, length } };
}

/** Takes a procedure as far as the results allow: to its end, or to the first case that is missing. */
export function replay<Result>(
  procedure: Procedure<Result>,
  find: Lookup,
): { result?: Result; next?: Case } {
  for (let step = procedure.next(); ;) {
    if (step.done) return { result: step.value };
    const measurement = find(step.value);
    if (!measurement) return { next: step.value };
    step = procedure.next(measurement);
  }
}

/** The lowest mean latency at which the curve carries `rate` commands a second, by interpolation. */
export function latencyAt({ curve }: Found, rate: number): number {
  const points = curve.map(
    ({ measurement: m }) => [m.commandsPerSecond, m.latencyMs.mean] as const,
  );
  const candidates = points.map(([high, highMs], i) => {
    const [low, lowMs] = points[i - 1] ?? [0, highMs];
    if (high < rate) return Infinity;
    return low >= rate ? highMs : lowMs + ((highMs - lowMs) * (rate - low)) / (high - low);
  });
  return Math.min(...candidates);
}
