/** The figures that claims are judged by, and what was busy when they were taken. */
import type { LabProtocol, Measurement } from "../case.js";
import type { Change, Experiments } from "../experiments.js";
import { latencyAt } from "../search.js";
import {
  busiest,
  busiestOf,
  change,
  count,
  type Figure,
  LATENCY,
  latency,
  meanOf,
  NAMES,
  percent,
  THROUGHPUT,
} from "./figures.js";
import type { Verdict } from "./verdicts.js";

/** Below this, no resource is the limit. */
const FULL = 0.85;
const LIST = new Intl.ListFormat("en-GB");

/** Our side of a claim. `figure` is NaN if a case that it needs was not run. */
export interface Finding {
  readonly figure: number;
  readonly shown: string;
  readonly cause: string;
}

export interface Claim {
  readonly claim: string;
  readonly replicas: number | string;
  readonly paper: string;
  readonly finding: Finding;
  judge(figure: number): Verdict;
}

function limitOf(measurement: Measurement | undefined): string {
  const full = !measurement || measurement.busy[busiestOf(measurement)] >= FULL;
  return full ? busiest(measurement) : `nothing is full (${busiest(measurement)})`;
}

/** What was busy in each of these runs. Those that are alike share a phrase. */
export function limitsOf(runs: readonly (readonly [string, Measurement | undefined])[]): string {
  const names = new Map<string, string[]>();
  for (const [name, run] of runs)
    names.set(limitOf(run), [...(names.get(limitOf(run)) ?? []), name]);
  return [...names].map(([limit, alike]) => `${LIST.format(alike)}: ${limit}`).join("; ");
}

/** Peaks at one size and in one setting. */
export class Evidence {
  constructor(
    private readonly experiments: Experiments,
    readonly replicas: number,
    private readonly changeOf: (protocol: LabProtocol, replicas: number) => Change = () => ({}),
  ) {}

  rate(protocol: LabProtocol): number {
    return this.atPeak(protocol, THROUGHPUT);
  }

  atPeak(protocol: LabProtocol, figure: Figure): number {
    return meanOf(this.found(protocol)?.peak, figure);
  }

  lightMs(protocol: LabProtocol): number {
    return meanOf(this.found(protocol)?.light, LATENCY);
  }

  /** Of those that were run, the one with the highest score. By default that is its peak. */
  best(protocols: readonly LabProtocol[], score = (p: LabProtocol) => this.rate(p)): LabProtocol {
    const run = protocols.filter((p) => Number.isFinite(score(p)));
    return run.sort((a, b) => score(b) - score(a))[0] ?? (protocols[0] as LabProtocol);
  }

  /** What was busy at each one's peak. */
  limits(...protocols: LabProtocol[]): string {
    return limitsOf(protocols.map((p) => [NAMES[p], this.found(p)?.best.measurement]));
  }

  throughput(protocol: LabProtocol, rival: LabProtocol): Finding {
    const [ours, theirs] = [this.rate(protocol), this.rate(rival)];
    const both = [protocol, rival];
    const perPut = both.map((p) => count(this.atPeak(p, (m) => m.usPerPut.mainBusiest)));
    const alike = both.every((p) => this.atPeak(p, (m) => m.busy.main) >= FULL);
    const work = alike
      ? `. The main threads spend ${perPut.join(" and ")} µs on a put, votes included`
      : "";
    return {
      figure: ours / theirs,
      shown: `${change(ours / theirs)}: ${NAMES[protocol]} ${count(ours)}, ${NAMES[rival]} ${count(theirs)}`,
      cause: this.limits(protocol, rival) + work,
    };
  }

  /** Both carry the same load: half of the lower peak. */
  latency(protocol: LabProtocol, rival: LabProtocol): Finding {
    const load = Math.min(this.rate(protocol), this.rate(rival)) / 2;
    const loadedMs = (p: LabProtocol): number => {
      const found = this.found(p);
      return found && load > 0 ? latencyAt(found, load) : NaN;
    };
    const [ours, theirs] = [loadedMs(protocol), loadedMs(rival)];
    const light = `${count(this.lightMs(protocol))} against ${latency(this.lightMs(rival))}`;
    const waiting = (p: LabProtocol): string =>
      `${percent(Math.max(0, 1 - this.lightMs(p) / loadedMs(p)))} of ${NAMES[p]}'s`;
    return {
      figure: ours / theirs,
      shown: `${change(ours / theirs)}: ${latency(ours)}, ${NAMES[rival]} ${latency(theirs)}, at ${count(load)} commands/s`,
      cause: `Round trips alone give ${light}. Load makes ${waiting(protocol)} and ${waiting(rival)}. The paper states no load`,
    };
  }

  /** The lowest peak of `protocols` against the highest. */
  range(protocols: readonly LabProtocol[]): Finding {
    return this.throughput(
      this.best(protocols, (p) => -this.rate(p)),
      this.best(protocols),
    );
  }

  private found(protocol: LabProtocol): ReturnType<Experiments["peak"]> {
    return this.experiments.peak(protocol, this.replicas, this.changeOf(protocol, this.replicas));
  }
}
