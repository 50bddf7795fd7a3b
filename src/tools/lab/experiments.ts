/** The experiments, as procedures that ask for cases, and what they have found so far. */
import {
  type Case,
  hasFixedPrimary,
  isLinear,
  LAB_PROTOCOLS,
  type LabProtocol,
  labSizes,
  type Measurement,
  type Setup,
} from "./case.js";
import { effortOf, estimatedRate, tripMs } from "./estimate.js";
import type { Calibration } from "./model/costs.js";
import { PATH_MBPS, REGIONS } from "./model/regions.js";
import type { Lookup } from "./results.js";
import {
  type Care,
  type Found,
  measureAll,
  type Procedure,
  replay,
  search,
  startCase,
  steadyCase,
  withSeeds,
} from "./search.js";

/** What the paper uses wherever an experiment does not vary it. */
export const PAPER = {
  failed: 0,
  regions: [...REGIONS],
  linkMbps: PATH_MBPS.region,
  batch: 200,
  payloadBytes: 512,
} satisfies Partial<Setup>;

/** Clients live where replicas do. */
function paperSetup(protocol: LabProtocol, replicas: number): Setup {
  return { ...PAPER, protocol, replicas, regions: REGIONS.slice(0, replicas) };
}

export type Variant = Pick<Case, "protocol" | "unfilled">;

export const TIMELINE_VARIANTS: readonly Variant[] = [
  { protocol: "dqpbft" },
  { protocol: "rcc", unfilled: true },
  { protocol: "mirbft", unfilled: true },
  { protocol: "rcc" },
  { protocol: "mirbft" },
];
export const LAG_VARIANTS: readonly Variant[] = [
  { protocol: "destiny" },
  { protocol: "dqsbft" },
  ...TIMELINE_VARIANTS,
  { protocol: "rcc-sbft", unfilled: true },
  { protocol: "prime" },
  { protocol: "dispel" },
];
/** The primary dies, because DQBFT needs no view change for a replica that dies with nothing in flight. */
export const TIMELINE = { surgeAtMs: 5000, killAtMs: 10_000, victim: 0, endMs: 18_000 } as const;
/** The timeline starts at about this share of DQPBFT's estimated peak. */
const TIMELINE_LOAD = 0.35;
export const LAG_MS = 250;
/** Simulating a batch of a quadratic protocol takes ten times as long at N = 301 as here. */
const QUADRATIC_REPLICAS_MAX = 97;
/** The quadratic protocol that runs at every size, as the best prior one at N = 97. The claims check that. */
export const BEST_QUADRATIC = "prime";
/** Two ways to fill a batch with the same bytes. */
export const EQUAL_BYTES = [{ payloadBytes: 1024 }, { batch: 400 }] as const;
/** Where stand-ins for groups of clients are compared with separate requests. */
const GROUPING = {
  ...PAPER,
  protocol: "destiny",
  replicas: 7,
  regions: ["eastus", "westus"],
} satisfies Setup;

export interface Suite {
  readonly sizes: readonly number[];
  /** The size at which the batch varies and the timeline runs. */
  readonly replicas: number;
  /** Sizes up to this get three seeds, both workloads and more points on their curves. */
  readonly thoroughUpTo: number;
  /** Where peaks are checked by doubling, if anywhere. */
  readonly doubledAt?: number;
  readonly batches: readonly number[];
  rounds(protocol: LabProtocol, replicas: number): number;
  readonly seconds: number;
}

export const SUITES: Record<"full" | "quick", Suite> = {
  full: {
    sizes: [19, 49, 97, 193, 301],
    replicas: 97,
    thoroughUpTo: 49,
    doubledAt: 19,
    batches: [10, 100, 200, 1200],
    // A single primary's queue is still growing in the second round, which would flatter it.
    rounds: (protocol, replicas) => (replicas <= 19 ? 6 : hasFixedPrimary(protocol) ? 5 : 3),
    seconds: 2,
  },
  quick: {
    sizes: [4, 10],
    replicas: 10,
    thoroughUpTo: 4,
    batches: [200, 1200],
    rounds: () => 3,
    seconds: 0.03,
  },
};

/** Cases that run one after another, because each may depend on those before it. */
export interface Study<Result = unknown> {
  /** Roughly the host's CPU seconds. */
  readonly effort: number;
  start(): Procedure<Result>;
}

export function peakStudy(setup: Setup, care: Care, costs: Calibration): Study<Found> {
  const runs = 1 + care.seeds + (care.doubled ? 4 : 0);
  return {
    effort: runs * effortOf(startCase(setup, care, costs)),
    start: () => search(setup, care, costs),
  };
}

export function fixedStudy(cases: readonly Case[]): Study<Measurement[]> {
  return {
    effort: cases.reduce((sum, lab) => sum + effortOf(lab), 0),
    start: () => measureAll(cases),
  };
}

export type Change = Partial<Pick<Setup, "failed" | "batch" | "payloadBytes" | "singlePuts">>;

/** Each of the getters gives undefined, or no measurements, for what has not been run. */
export class Experiments {
  readonly thoroughSizes: readonly number[];
  readonly lagSizes: readonly number[];

  constructor(
    readonly suite: Suite,
    readonly costs: Calibration,
    private readonly find: Lookup,
  ) {
    this.thoroughSizes = suite.sizes.filter((n) => n <= suite.thoroughUpTo);
    this.lagSizes = [Math.min(...suite.sizes), suite.replicas];
  }

  /** The longest come first, so that no core is left waiting for one at the end. */
  studies(): Study[] {
    const { sizes, replicas, batches } = this.suite;
    const peaks = LAB_PROTOCOLS.flatMap((protocol) => [
      ...sizes
        .filter(
          (n) => isLinear(protocol) || protocol === BEST_QUADRATIC || n <= QUADRATIC_REPLICAS_MAX,
        )
        .flatMap((n) => [
          this.peakStudy(protocol, n),
          this.peakStudy(protocol, n, withFailures(protocol, n)),
        ]),
      ...this.thoroughSizes.map((n) => this.peakStudy(protocol, n, { singlePuts: "grouped" })),
      ...batches
        .filter((batch) => batch !== PAPER.batch)
        .map((batch) => this.peakStudy(protocol, replicas, { batch })),
    ]);
    return [
      ...peaks,
      ...EQUAL_BYTES.map((change) => this.peakStudy("destiny", replicas, change)),
      ...TIMELINE_VARIANTS.map((variant) => this.timelineStudy(variant)),
      ...LAG_VARIANTS.flatMap((variant) =>
        this.lagSizes.flatMap((n) => [
          this.evenStudy(variant, n, false),
          this.evenStudy(variant, n, true),
        ]),
      ),
      ...this.thoroughSizes
        .filter((n) => !this.lagSizes.includes(n))
        .map((n) => this.evenStudy({ protocol: "destiny" }, n, false)),
      this.groupingStudy(),
    ].sort((a, b) => b.effort - a.effort);
  }

  peak(protocol: LabProtocol, replicas: number, change: Change = {}): Found | undefined {
    return this.resultOf(this.peakStudy(protocol, replicas, change));
  }

  timeline(variant: Variant): Measurement | undefined {
    return this.resultOf(this.timelineStudy(variant))?.[0];
  }

  /** With one client for each replica, by seed. */
  even(variant: Variant, replicas: number, lagging: boolean): Measurement[] {
    return this.resultOf(this.evenStudy(variant, replicas, lagging)) ?? [];
  }

  /** The same saturating load of single puts, grouped and then separate. */
  grouping(): Measurement[] {
    return this.resultOf(this.groupingStudy()) ?? [];
  }

  private resultOf<Result>(study: Study<Result>): Result | undefined {
    return replay(study.start(), this.find).result;
  }

  private careAt(protocol: LabProtocol, replicas: number): Care {
    const { rounds, seconds, thoroughUpTo } = this.suite;
    return {
      rounds: rounds(protocol, replicas),
      seconds,
      seeds: replicas <= thoroughUpTo ? 3 : 1,
      shares: [],
      rough: replicas > thoroughUpTo,
    };
  }

  private peakStudy(protocol: LabProtocol, replicas: number, change: Change = {}): Study<Found> {
    const setup = { ...paperSetup(protocol, replicas), ...change };
    const usual = setup.failed === 0 && setup.batch === PAPER.batch && !change.payloadBytes;
    const shares = replicas <= this.suite.thoroughUpTo ? [1 / 8, 1 / 4, 1 / 2] : [1 / 4];
    const doubled = replicas === this.suite.doubledAt;
    return peakStudy(
      setup,
      { ...this.careAt(protocol, replicas), ...(usual && { shares }), doubled },
      this.costs,
    );
  }

  /** Every replica needs a client for the load to be even, so clients rest to keep it light. */
  private timelineStudy(variant: Variant): Study<Measurement[]> {
    const { replicas } = this.suite;
    const setup = paperSetup("dqpbft", replicas);
    const roundMs = (1000 * replicas) / (TIMELINE_LOAD * estimatedRate(setup, this.costs));
    const pauseMs = Math.max(0, Math.round(roundMs - tripMs(setup)));
    const plan = { kind: "timeline", ...TIMELINE } as const;
    return fixedStudy([{ ...setup, ...variant, clients: replicas, pauseMs, plan }]);
  }

  private evenStudy(variant: Variant, replicas: number, lagging: boolean): Study<Measurement[]> {
    // A lag of 0 sets the same clients apart, so that like is compared with like.
    const lag = { replica: 5 % replicas, ms: lagging ? LAG_MS : 0 };
    const care = this.careAt(variant.protocol, replicas);
    // Replicas take some rounds to learn who is late.
    const lab = steadyCase(
      { ...paperSetup(variant.protocol, replicas), ...variant, lag },
      replicas,
      {
        ...care,
        rounds: 3 * care.rounds,
      },
    );
    return fixedStudy(withSeeds(lab, care.seeds));
  }

  private groupingStudy(): Study<Measurement[]> {
    const rounds = 2 * this.suite.rounds(GROUPING.protocol, GROUPING.replicas);
    const lab = steadyCase(GROUPING, 6 * GROUPING.replicas, { rounds, seconds: 0 });
    return fixedStudy([
      { ...lab, singlePuts: "grouped" },
      { ...lab, singlePuts: "separate" },
    ]);
  }
}

export function withFailures(protocol: LabProtocol, replicas: number): Change {
  return { failed: labSizes(protocol, replicas).faults };
}
