/** One run of one protocol, and what it measures. */
import * as z from "zod/mini";
import { REPLICAS_MAX } from "../../formats/limits.js";
import {
  type Protocol,
  PROTOCOL_NAMES,
  PROTOCOLS,
  type Sizes,
  sizesOf,
} from "../../formats/protocols.js";
import { REGIONS } from "./model/regions.js";

export const BASELINE_NAMES = ["hotstuff", "rcc", "rcc-sbft", "mirbft", "prime", "dispel"] as const;
export type Baseline = (typeof BASELINE_NAMES)[number];
export type LabProtocol = Protocol | Baseline;
export const LAB_PROTOCOLS: readonly LabProtocol[] = [...PROTOCOL_NAMES, ...BASELINE_NAMES];

export function isBaseline(protocol: LabProtocol): protocol is Baseline {
  return (BASELINE_NAMES as readonly string[]).includes(protocol);
}

/** Every client goes to replica 0. */
export function hasFixedPrimary(protocol: LabProtocol): boolean {
  return !isBaseline(protocol) && PROTOCOLS[protocol].ordering === "single-primary";
}

/** One replica proposes at a time, which is how the paper groups its plots. */
export function isSinglePrimary(protocol: LabProtocol): boolean {
  return protocol === "hotstuff" || hasFixedPrimary(protocol);
}

const LINEAR: readonly LabProtocol[] = [
  "destiny",
  "linear-hybster",
  "sbft",
  "dqsbft",
  "hotstuff",
  "rcc-sbft",
];

/** Whether a batch costs messages in proportion to N, and not to N². */
export function isLinear(protocol: LabProtocol): boolean {
  return LINEAR.includes(protocol);
}

/** Whether execution waits for a slot of every leader in turn, so that an idle one must fill its own. */
export function takesTurns(protocol: LabProtocol): boolean {
  return protocol === "rcc" || protocol === "rcc-sbft" || protocol === "mirbft";
}

export function labSizes(protocol: LabProtocol, replicas: number): Sizes {
  return sizesOf(isBaseline(protocol) ? "pbft" : protocol, replicas);
}

const count = z.int().check(z.gte(0));
const amount = z.number().check(z.gte(0));

export const caseSchema = z.strictObject({
  protocol: z.enum(LAB_PROTOCOLS),
  replicas: count.check(z.lte(REPLICAS_MAX)),
  /** The highest ids never start, which spreads them over the regions. */
  failed: count,
  regions: z.array(z.enum(REGIONS)).check(z.minLength(1)),
  linkMbps: amount,
  /** Commands in a batch. */
  batch: count,
  /** The value of each put. */
  payloadBytes: count,
  /** Each keeps one batch of commands in flight. */
  clients: count,
  /** How long a client rests between an answer and its next request. */
  pauseMs: z.optional(amount),
  /**
   * Absent if a client signs its whole batch as one request. Otherwise each put has a client and a request
   * of its own: "grouped" lets one stand-in pay for a batch of them, and "separate" simulates every one.
   */
  singlePuts: z.optional(z.enum(["grouped", "separate"])),
  /** A leader that takes turns waits for a request, and fills its slot only to escape suspicion. */
  unfilled: z.optional(z.literal(true)),
  /** Draws the delay of each link, when each client starts, and each pause. By default 1. */
  seed: z.optional(count),
  /** One replica whose round trips, to peers and clients alike, are this much longer. */
  lag: z.optional(z.strictObject({ replica: count, ms: amount })),
  plan: z.discriminatedUnion("kind", [
    /** Clients get `warmUp` answers each on average, and then `measured` more. */
    z.strictObject({ kind: z.literal("steady"), warmUp: count, measured: count }),
    /** Clients double outside the last region, and later one replica is killed. */
    z.strictObject({
      kind: z.literal("timeline"),
      surgeAtMs: amount,
      killAtMs: amount,
      victim: count,
      endMs: amount,
    }),
  ]),
});

export type Case = z.infer<typeof caseSchema>;
/** A cluster and a workload, at no particular load. */
export type Setup = Omit<Case, "clients" | "pauseMs" | "unfilled" | "plan">;

const latency = z.strictObject({ mean: amount, p50: amount, p99: amount });
/** `cpu` is a share of all eight cores. */
const use = z.strictObject({ cpu: amount, sentMbps: amount, receivedMbps: amount });

export const measurementSchema = z.strictObject({
  /** On a timeline, the figures up to `use` cover the time between the surge and the kill. */
  commandsPerSecond: amount,
  latencyMs: latency,
  /** With a lag: the latency of the clients of all other replicas. */
  othersLatencyMs: z.optional(latency),
  answers: count,
  /** The share of the time that each was busy, on the replica where that share is highest. */
  busy: z.strictObject({
    main: amount,
    network: amount,
    workers: amount,
    signer: amount,
    link: amount,
    /** From one replica to one other, which between continents carries less than a link. */
    path: amount,
  }),
  /** Microseconds of CPU for each put: on the main thread, and on all threads of the mean replica. */
  usPerPut: z.strictObject({ mainBusiest: amount, mainMean: amount, allMean: amount }),
  /** What replica 0 used, and the mean of the other live replicas. */
  use: z.strictObject({ primary: use, others: use }),
  timeline: z.optional(
    z.strictObject({
      beforeSurge: amount,
      /** The busy share of the busiest resource before the surge. */
      busyBeforeSurge: amount,
      afterRecovery: amount,
      /** The longest time without an answer after the kill. */
      outageMs: amount,
      /** From the kill to the first new view or, in RCC, stopped instance. */
      viewChangeMs: amount,
      /** Requests that were sent to a second replica. Their latency runs from the first sending. */
      interrupted: count,
      bySecond: z.array(amount),
    }),
  ),
  /** How often named steps happened, over all replicas and the whole run. */
  steps: z.record(z.string(), count),
  messages: count,
  simulatedMs: amount,
});

export type Measurement = z.infer<typeof measurementSchema>;

/** Equal for equal cases, however their fields are ordered. */
export function caseKey(lab: Case): string {
  return JSON.stringify(caseSchema.parse({ ...lab, seed: lab.seed ?? 1 }));
}

export function describeCase(lab: Case): string {
  const { protocol, replicas, failed, batch, clients, lag, singlePuts, seed = 1 } = lab;
  const parts = [
    `N=${replicas}`,
    `batch ${batch}`,
    singlePuts ? `${clients * batch} ${singlePuts} clients of one put` : `${clients} clients`,
    failed > 0 && `${failed} failed`,
    lag?.ms && `replica ${lag.replica} lags ${lag.ms} ms`,
    lab.unfilled && "unfilled",
    lab.plan.kind === "timeline" && "timeline",
    seed !== 1 && `seed ${seed}`,
  ];
  return `${protocol} (${parts.filter(Boolean).join(", ")})`;
}
