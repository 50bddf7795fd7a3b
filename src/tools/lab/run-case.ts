/** Builds one simulated cluster, loads it, and measures it. */
import { thresholdsOf } from "../../formats/protocols.js";
import { Violation } from "../sim/checkers/violation.js";
import { Random } from "../sim/random.js";
import { StandInKeys } from "../sim/stand-in-crypto.js";
import { startBaseline } from "./baselines/baselines.js";
import { type Case, hasFixedPrimary, isBaseline, type Measurement } from "./case.js";
import { commandsPerSecond, latencyOf, recoveryOf, sampleUsage, usageBetween } from "./measure.js";
import { AgreementChecker } from "./model/checker.js";
import { type Answer, Client } from "./model/clients.js";
import type { Calibration } from "./model/costs.js";
import { memoHash } from "./model/memo-hash.js";
import { Network } from "./model/network.js";
import { oneWayMs, type Region } from "./model/regions.js";
import { StandInWorkload, type Workload } from "./model/workload.js";
import { TUNING, type World } from "./model/world.js";
import { startProduct } from "./product/replica.js";

/** Clients start once the replicas have greeted each other. */
const START_MS = 500;
/** A run in which some client goes unanswered this long has failed. */
const STALL_MS_MAX = 150 * TUNING.timeoutMs;
/** After a change of load, answers are left out for this share of the phase. */
const SETTLING = 0.4;
const PULSE_MS = 20;

type Figures = Omit<Measurement, "steps" | "messages" | "simulatedMs">;
type Plan<Kind> = Extract<Case["plan"], { kind: Kind }>;

export interface Overrides {
  readonly workload?: Workload;
  readonly hash?: World["hash"];
  /** When more replicas crash, by id. A steady case warms up after the last. */
  readonly crashesMs?: ReadonlyMap<number, number>;
  /** Called every `PULSE_MS` of simulated time. */
  readonly pulse?: () => void;
}

/** The same case and calibration always give the same measurement. Throws if a check fails. */
export function runCase(lab: Case, costs: Calibration, overrides: Overrides = {}): Measurement {
  return new Run(lab, costs, overrides).measure();
}

class Run {
  private readonly world: World;
  private readonly network: Network;
  private readonly clients: Client[] = [];
  private readonly answers: Answer[] = [];
  private readonly steps: Record<string, number> = {};
  private readonly random = new Random(1);
  private onAnswer: ((answer: Answer) => void) | undefined;

  constructor(
    private readonly lab: Case,
    costs: Calibration,
    overrides: Overrides,
  ) {
    const { protocol, replicas, failed, plan } = lab;
    const diesAtMs = (id: number): number => {
      if (id >= replicas - failed) return 0;
      if (plan.kind === "timeline" && id === plan.victim) return plan.killAtMs;
      return overrides.crashesMs?.get(id) ?? Infinity;
    };
    // SBFT's keys include those that the comparison protocols need: f + 1, and a quorum.
    const keys = new StandInKeys(thresholdsOf(isBaseline(protocol) ? "sbft" : protocol, replicas));
    this.network = new Network({ ...lab, diesAtMs }, costs);
    this.world = {
      network: this.network,
      costs,
      keys,
      clientKey: keys.clientKey("lab"),
      hash: overrides.hash ?? memoHash(),
      workload: overrides.workload ?? new StandInWorkload(lab.batch, lab.payloadBytes, costs),
      checker: new AgreementChecker(),
      reply: (sender, client, message) => this.clients[client]?.deliverFrom(sender, message),
      count: (step) => (this.steps[step] = (this.steps[step] ?? 0) + 1),
    };
    const beat = (): void => {
      overrides.pulse?.();
      this.network.at(this.network.nowMs + PULSE_MS, beat);
    };
    beat();
  }

  measure(): Measurement {
    const { lab, network, world } = this;
    const { protocol, plan } = lab;
    network.start((machine) =>
      isBaseline(protocol)
        ? startBaseline(protocol, world, machine)
        : startProduct(protocol, world, machine),
    );
    const live = lab.replicas - lab.failed;
    for (let i = 0; i < lab.clients; i++) {
      if (hasFixedPrimary(protocol)) this.addClient(this.regionOf(i), 0, START_MS);
      else this.addClient(this.regionOf(i % live), i % live, START_MS);
    }
    for (const { id, diesAtMs } of network.machines) {
      if (diesAtMs > 0 && diesAtMs < Infinity) network.at(diesAtMs, () => this.evacuate(id));
    }
    const figures = plan.kind === "steady" ? this.steady(plan) : this.timeline(plan);
    const { messages, nowMs } = network;
    return { ...figures, steps: this.steps, messages, simulatedMs: Math.round(nowMs) };
  }

  private regionOf(index: number): Region {
    return this.lab.regions[index % this.lab.regions.length] as Region;
  }

  private addClient(region: Region, coordinator: number, fromMs: number): void {
    const client = new Client(this.world, this.clients.length, region, coordinator, (answer) => {
      this.answers.push(answer);
      this.onAnswer?.(answer);
    });
    this.clients.push(client);
    // Starts are spread over about as long as a request takes, so that clients do not move in step.
    const spreadMs = 4 * Math.max(...this.lab.regions.map((to) => oneWayMs(region, to)));
    this.network.at(fromMs + spreadMs * this.random.fraction(), () => client.open());
  }

  /** A dead replica's clients spread over the others of their region, or else over all. */
  private evacuate(dead: number): void {
    const { machines, nowMs } = this.network;
    const live = machines.filter(({ id, diesAtMs }) => id !== dead && diesAtMs > nowMs);
    const stranded = this.clients.filter(({ coordinator }) => coordinator === dead);
    for (const [i, client] of stranded.entries()) {
      const near = live.filter(({ region }) => region === client.region);
      const choices = near.length > 0 ? near : live;
      client.open(choices[i % choices.length]?.id);
    }
  }

  private steady({ warmUp, measured }: Plan<"steady">): Figures {
    const crashesMs = this.network.machines.map(({ diesAtMs }) => diesAtMs).filter(Number.isFinite);
    this.network.run(Math.max(0, ...crashesMs));
    this.awaitAnswers(warmUp);
    const [first, before] = [this.answers.length, sampleUsage(this.network)];
    this.awaitAnswers(measured);
    return this.figuresOf(this.answers.slice(first), before);
  }

  /** Runs until clients have had `count` more answers on average, and every one has had some. */
  private awaitAnswers(count: number): void {
    const { network } = this;
    const waiting = new Set(count > 0 ? this.clients.keys() : []);
    const goal = this.answers.length + count * this.clients.length;
    const done = (): boolean => waiting.size === 0 && this.answers.length >= goal;
    let deadlineMs = network.nowMs + STALL_MS_MAX;
    this.onAnswer = ({ client }) => {
      if (waiting.delete(client) || waiting.size === 0) deadlineMs = network.nowMs + STALL_MS_MAX;
      if (done()) network.stop();
    };
    while (!done()) {
      if (network.nowMs >= deadlineMs) {
        const clients = waiting.size || this.clients.length;
        const seconds = STALL_MS_MAX / 1000;
        throw new Violation(
          "progress",
          `${clients} clients had no answer in ${seconds} simulated s`,
        );
      }
      network.run(deadlineMs);
    }
    this.onAnswer = undefined;
  }

  private timeline({ surgeAtMs, killAtMs, endMs }: Plan<"timeline">): Figures {
    const { network, lab } = this;
    const settled = (fromMs: number, toMs: number): number => fromMs + SETTLING * (toMs - fromMs);
    const since = (fromMs: number): Answer[] => this.answers.filter((a) => a.answeredMs >= fromMs);

    network.run(surgeAtMs);
    const beforeSurge = commandsPerSecond(since(settled(0, surgeAtMs)), lab.batch);
    for (const { region, coordinator } of [...this.clients]) {
      if (region !== lab.regions.at(-1)) this.addClient(region, coordinator, surgeAtMs);
    }
    network.run(settled(surgeAtMs, killAtMs));
    const [first, before] = [this.answers.length, sampleUsage(network)];
    network.run(killAtMs);
    const figures = this.figuresOf(this.answers.slice(first), before);
    network.run(endMs);

    const { outageMs, recovered } = recoveryOf(this.answers, killAtMs, endMs);
    const bySecond = new Array<number>(Math.ceil(endMs / 1000)).fill(0);
    for (const { answeredMs } of this.answers) {
      const second = Math.floor(answeredMs / 1000);
      bySecond[second] = (bySecond[second] ?? 0) + lab.batch;
    }
    const afterRecovery = commandsPerSecond(recovered, lab.batch);
    const timeline = { beforeSurge, afterRecovery, outageMs, bySecond };
    return { ...figures, timeline };
  }

  private figuresOf(answers: Answer[], before: ReturnType<typeof sampleUsage>): Figures {
    const { batch, lag, linkMbps } = this.lab;
    const rate = commandsPerSecond(answers, batch);
    const others = answers.filter(
      ({ client }) => this.clients[client]?.coordinator !== lag?.replica,
    );
    return {
      commandsPerSecond: rate,
      latencyMs: latencyOf(answers),
      ...(lag && { othersLatencyMs: latencyOf(others) }),
      answers: answers.length,
      ...usageBetween(before, sampleUsage(this.network), rate, linkMbps),
    };
  }
}
