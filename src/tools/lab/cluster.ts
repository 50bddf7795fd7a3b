/** The replicas and clients of one case, and what they have done so far. */
import { thresholdsOf } from "../../formats/protocols.js";
import { Random } from "../sim/random.js";
import { StandInKeys } from "../sim/stand-in-crypto.js";
import { startBaseline } from "./baselines/baselines.js";
import { type Case, hasFixedPrimary, isBaseline } from "./case.js";
import { AgreementChecker } from "./model/checker.js";
import type { Answer, Client } from "./model/client.js";
import type { Calibration } from "./model/costs.js";
import { memoHash } from "./model/memo-hash.js";
import { Network } from "./model/network.js";
import { PlainClient } from "./model/plain-client.js";
import { oneWayMs, type Region } from "./model/regions.js";
import { Workload } from "./model/workload.js";
import { TUNING, type World } from "./model/world.js";
import { startProduct } from "./product/replica.js";
import { Scouts } from "./product/scouts.js";
import { SessionClient } from "./product/session-client.js";

/** Clients start once the replicas have greeted each other. */
const START_MS = 500;
const PULSE_MS = 20;
const PAUSE_SPREAD = 0.1;

export interface Overrides {
  /** When more replicas crash, by id. A steady case warms up after the last. */
  readonly crashesMs?: ReadonlyMap<number, number>;
  /** Called every `PULSE_MS` of simulated time. */
  readonly pulse?: () => void;
}

export class Cluster {
  readonly network: Network;
  readonly clients: Client[] = [];
  readonly answers: Answer[] = [];
  /** How many puts one answer stands for. */
  readonly puts: number;
  readonly steps: Record<string, number> = {};
  onAnswer: ((answer: Answer) => void) | undefined;
  onStep: ((step: string) => void) | undefined;
  private readonly world: World;
  private readonly random: Random;
  private readonly scouts: Scouts;
  private readonly crashes: boolean;

  constructor(
    readonly lab: Case,
    costs: Calibration,
    overrides: Overrides,
  ) {
    const { protocol, replicas, failed, plan, batch, singlePuts } = lab;
    const separate = singlePuts === "separate";
    if (separate && isBaseline(protocol)) throw new Error(`${protocol} takes no separate requests`);
    const diesAtMs = (id: number): number => {
      if (id >= replicas - failed) return 0;
      if (plan.kind === "timeline" && id === plan.victim) return plan.killAtMs;
      return overrides.crashesMs?.get(id) ?? Infinity;
    };
    // SBFT's keys include those that the comparison protocols need: f + 1, a quorum, and all.
    const keys = new StandInKeys(thresholdsOf(isBaseline(protocol) ? "sbft" : protocol, replicas));
    this.random = new Random(lab.seed ?? 1);
    const network = (this.network = new Network({ ...lab, diesAtMs }, costs, this.random.fork()));
    this.scouts = new Scouts(network, this.random);
    const puts = (this.puts = separate ? 1 : batch);
    const world: World = (this.world = {
      network,
      costs,
      keys,
      clientKey: keys.clientKey("lab"),
      hash: memoHash(),
      workload: new Workload(puts, singlePuts ? puts : 1, lab.payloadBytes, costs),
      tuning: separate ? { ...TUNING, batchCommands: batch } : TUNING,
      unfilled: lab.unfilled ?? false,
      checker: new AgreementChecker(),
      reply: (sender, client, message) => this.clients[client]?.deliverFrom(sender, message),
      count: (step) => {
        this.steps[step] = (this.steps[step] ?? 0) + 1;
        this.onStep?.(step);
      },
    });
    const beat = (): void => {
      overrides.pulse?.();
      network.at(network.nowMs + PULSE_MS, beat);
    };
    beat();

    network.start((machine) =>
      isBaseline(protocol)
        ? startBaseline(protocol, world, machine)
        : startProduct(protocol, world, machine),
    );
    const doomed = network.machines.filter(({ diesAtMs }) => diesAtMs > 0 && diesAtMs < Infinity);
    this.crashes = doomed.length > 0;
    for (const { id, diesAtMs } of doomed)
      network.at(diesAtMs, () => this.clients.forEach((client) => client.onCrash(id)));
    for (let i = 0; i < (lab.clients * batch) / puts; i++) {
      const place = hasFixedPrimary(protocol) ? i : i % (replicas - failed);
      const region = lab.regions[place % lab.regions.length] as Region;
      this.addClient(region, hasFixedPrimary(protocol) ? 0 : place, START_MS);
    }
  }

  /** Where replicas crash, the product's protocols get the shipped client. */
  addClient(region: Region, home: number, fromMs: number): void {
    const { world, random, crashes } = this;
    const { protocol, regions, lag, pauseMs = 0 } = this.lab;
    const setting = {
      id: this.clients.length,
      region,
      home,
      pauseMs: () => pauseMs * random.between(1 - PAUSE_SPREAD, 1 + PAUSE_SPREAD),
      onAnswer: (answer: Answer) => {
        this.answers.push(answer);
        this.onAnswer?.(answer);
      },
    };
    // Dispel votes out the batches of a replica that is always late, so its client has to move.
    const impatient = crashes || (protocol === "dispel" && !!lag?.ms);
    const client =
      crashes && !isBaseline(protocol)
        ? new SessionClient(world, setting, protocol, this.scouts.in(region), random)
        : new PlainClient(world, setting, impatient);
    this.clients.push(client);
    // Starts are spread over about as long as a round takes, so that clients do not move in step.
    const spreadMs = pauseMs + 4 * Math.max(...regions.map((to) => oneWayMs(region, to)));
    this.network.at(fromMs + spreadMs * random.fraction(), () => client.start());
  }
}
