/** Everything that a seed decides before its run begins. */
import { DEFAULT_RULES } from "../../formats/cluster/configuration.js";
import { type Protocol, sizesOf, usesSigner } from "../../formats/protocols.js";
import { BEHAVIOURS } from "./adversaries/all.js";
import type { Behaviour } from "./adversaries/behaviour.js";
import { falseAccount } from "./adversaries/false-account.js";
import { type Mishap, MISHAPS } from "./mishaps.js";
import { CALM, type Weather } from "./network.js";
import { Random } from "./random.js";
import { drawTerrain, type Terrain } from "./terrain.js";
import { storeOfVersion } from "./upgrades.js";
import type { Load } from "./workload.js";
import type { SimOptions } from "./world.js";

export interface Case {
  readonly protocol: Protocol;
  readonly replicas: number;
  readonly seed: number;
}

/** Replicas with a pool run beside those without. Blocks are small here, so the pools take any job. */
const POOLS = [
  undefined,
  { leastBytes: 0, pieceBytes: 0 },
  undefined,
  { leastBytes: 0, pieceBytes: 8000 },
  { leastBytes: 3000, pieceBytes: 20_000 },
];

export interface Plan {
  readonly options: SimOptions;
  /** Faults come for this long. Then the network heals, and the faulty stay faulty. */
  readonly stormMs: number;
  readonly weather: Weather;
  readonly terrain: Terrain;
  /** Whether a rate is demanded afterwards. That takes long, and needs room in windows and queues. */
  readonly steady: boolean;
  readonly mishaps: readonly Mishap[];
  readonly mishapCount: number;
  /** How far a clock's rate may be from 1. */
  readonly drift: number;
  /** Replicas that stop for good, and those that lose their data. Each is one of the f. */
  readonly doomed: readonly number[];
  readonly wiped: readonly number[];
  /** Replicas in whose segments bits flip. These too are among the f. */
  readonly rotting: readonly number[];
  /** How many bits flip in the indexes of any replicas. */
  readonly indexFlips: number;
  /** How often the application is upgraded after the storm. */
  readonly upgrades: number;
  readonly clients: number;
  readonly faultyClient: boolean;
  readonly load: Load;
  readonly callTimeoutMs: number;
}

const STEADY_CHANCE = 1 / 16;
const UPGRADE_CHANCE = 1 / 5;
const ROT_CHANCE = 1 / 6;
/** No run writes so much, nor fills one of the segments that go with it. */
const SNAPSHOTS_NEVER = 2 ** 26;

/**
 * Each kind of fault is left out of many seeds altogether. Runs with everything at once mostly
 * stall, and a stalled cluster reaches few of its states.
 */
export function drawPlan({ protocol, replicas, seed }: Case, behaviours = BEHAVIOURS): Plan {
  const random = new Random(seed + replicas * 2 ** 40);
  const sometimes = (chance: number, most: number): number =>
    random.chance(chance) ? most * random.fraction() ** 2 : 0;

  const { faults } = sizesOf(protocol, replicas);
  const faulty = random.shuffled(Array.from({ length: replicas }, (_, id) => id));
  // The first leaders matter most.
  if (random.chance(0.4)) faulty.unshift(...faulty.splice(faulty.indexOf(0), 1));
  faulty.length = random.chance(0.7) ? faults : random.int(0, faults);
  const fitting = behaviours.filter((behaviour) => behaviour.fits?.(protocol) ?? true);
  const draw = (): Behaviour[] => random.shuffled(fitting).slice(0, random.pick([1, 1, 2, 3]));
  const common = random.chance(0.5) ? draw() : undefined;
  const byzantine: Record<number, Behaviour[]> = {};
  const doomed: number[] = [];
  const wiped: number[] = [];
  for (const id of faulty) {
    if (random.chance(0.75)) byzantine[id] = common ?? draw();
    else (random.chance(0.6) ? wiped : doomed).push(id);
  }

  const checkpointInterval = random.pick([1, 2, 3, 8]);
  const windowMin = usesSigner(protocol) ? 2 : 2 * checkpointInterval;
  const clients = random.int(1, 3);
  const steady = random.chance(STEADY_CHANCE);
  const plan: Plan = {
    steady,
    terrain: drawTerrain(random, replicas),
    options: {
      ...{ protocol, replicas, seed, byzantine },
      rules: {
        pipelineDepth: random.pick([1, 2, 3, 8]),
        window: windowMin + random.pick([0, 2, 6, 30]),
        checkpointInterval,
        probationSlots: random.int(1, 4),
        // Sizes also go by seed, in cycles that 3 does not divide, so each size gets both forms.
        listedVotesMax: seed % 3 === 0 ? 0 : 4,
        sessionsPerKey: random.pick([2, 3, 64, 64]),
        snapshotLogBytes: random.pick([2000, 6000, 20_000, SNAPSHOTS_NEVER]),
      },
      tuning: {
        lingerMs: random.pick([0, 5, 25]),
        batchCommands: random.pick([1, 4, 4096]),
        queueBytes: random.pick([600, 2 ** 20, 2 ** 20, 2 ** 20]),
      },
      log: { segmentBytes: random.pick([3000, 12_000, 50_000]), padding: random.chance(0.05) },
      state: {
        flushMs: random.pick([50, 500, 2000]),
        overlayBytesMax: random.pick([1000, 2 ** 24]),
      },
      syncMsMax: random.pick([0.5, 4, 20]),
      offloadMsMax: random.pick([0.5, 10]),
      // No other choice that goes by seed has a cycle of 11.
      pooled: seed % 11 < 6,
      pools: Array.from({ length: replicas }, (_, id) => POOLS[(seed >>> (id % 8)) % POOLS.length]),
    },
    stormMs: random.between(2000, 8000),
    weather: {
      latencyMs: random.pick([1, CALM.latencyMs, 25]),
      jitterMs: random.pick([0, 2, 20]),
      lateMs: random.pick([20, 200, 2000]),
      loss: sometimes(0.5, 0.3),
      duplication: sometimes(0.5, 0.2),
      reordering: sometimes(0.5, 0.4),
    },
    mishaps: MISHAPS.filter(() => random.chance(0.5)),
    mishapCount: random.int(1, 8),
    drift: sometimes(0.4, 0.4),
    ...{ doomed, wiped, clients },
    rotting: [],
    indexFlips: 0,
    upgrades: 0,
    faultyClient: random.chance(0.25),
    load: {
      pauseMs: clients * random.pick([100, 200, 500]),
      burst: random.int(1, 4),
      waitingMax: random.pick([1, 4, 8]),
    },
    callTimeoutMs: random.pick([2500, Infinity, Infinity]),
  };
  const upgrading = !steady && random.chance(UPGRADE_CHANCE);
  const drawn = steady ? roomy(plan) : upgrading ? withUpgrades(plan, random) : plan;
  // No cycle of sizes has this length either.
  if (seed % 7 === 0) return { ...drawn, options: { ...drawn.options, version: 1 } };
  return withStateLog(drawn, faulty, random);
}

/** Some of the faulty replicas get damaged segments in place of their other faults. */
function withStateLog(plan: Plan, faulty: readonly number[], random: Random): Plan {
  const { options } = plan;
  const sealsSegments = options.rules?.snapshotLogBytes !== SNAPSHOTS_NEVER;
  const rotting = faulty.filter(() => sealsSegments && random.chance(ROT_CHANCE));
  const keeps = (id: number): boolean => !rotting.includes(id);
  const liars = Object.entries(options.byzantine ?? {}).filter(([id]) => keeps(Number(id)));
  const state = {
    ...options.state,
    // With no room, every place is looked up in the index.
    keyCacheBytes: random.pick([0, 2 ** 24]),
    firstPassMs: random.pick([20, 200]),
    laterPassMs: random.pick([100, 500]),
    auditMs: random.pick([300, 1000, 3000]),
  };
  return {
    ...plan,
    options: { ...options, byzantine: Object.fromEntries(liars), state },
    doomed: plan.doomed.filter(keeps),
    wiped: plan.wiped.filter(keeps),
    rotting,
    indexFlips: random.chance(ROT_CHANCE) ? random.int(1, 3) : 0,
    load: { ...plan.load, valueBytes: random.pick([0, 0, 200]), coldKeys: random.pick([0, 6]) },
  };
}

function withUpgrades(plan: Plan, random: Random): Plan {
  const liars = Object.entries(plan.options.byzantine ?? {});
  const lying = liars.map(([id, ways]) => [
    id,
    random.chance(0.5) ? [...ways, falseAccount] : ways,
  ]);
  const byzantine = Object.fromEntries(lying) as Record<number, Behaviour[]>;
  const options = { ...plan.options, byzantine, app: storeOfVersion(1) };
  return { ...plan, options, upgrades: random.int(1, 2) };
}

function roomy(plan: Plan): Plan {
  const { rules, tuning, state } = plan.options;
  const { pipelineDepth, window, checkpointInterval } = DEFAULT_RULES;
  const options = {
    ...plan.options,
    rules: { ...rules, pipelineDepth, window, checkpointInterval, sessionsPerKey: 64 },
    tuning: { lingerMs: tuning?.lingerMs ?? 0 },
    state: { flushMs: state?.flushMs ?? 0 },
  };
  return { ...plan, options };
}
