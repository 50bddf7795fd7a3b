/** Takes one simulated cluster through its plan, and measures it. */
import { Violation } from "../sim/checkers/violation.js";
import type { Case, Measurement } from "./case.js";
import { Cluster, type Overrides } from "./cluster.js";
import { commandsPerSecond, latencyOf, outageMs, sampleUsage, usageBetween } from "./measure.js";
import type { Calibration } from "./model/costs.js";
import { TUNING } from "./model/world.js";

/** A run in which some client goes unanswered this long has failed. */
const STALL_MS_MAX = 150 * TUNING.timeoutMs;
/** After a change of load, answers are left out for this share of the phase. */
const SETTLING = 0.4;
/** The same after a crash. */
const RECOVERING = 0.65;

type Figures = Omit<Measurement, "steps" | "messages" | "simulatedMs">;
type Plan<Kind> = Extract<Case["plan"], { kind: Kind }>;

/** The same case and calibration always give the same measurement. Throws if a check fails. */
export function runCase(lab: Case, costs: Calibration, overrides: Overrides = {}): Measurement {
  const cluster = new Cluster(lab, costs, overrides);
  const { plan } = lab;
  const figures = plan.kind === "steady" ? steady(cluster, plan) : timeline(cluster, plan);
  const { messages, nowMs } = cluster.network;
  return { ...figures, steps: cluster.steps, messages, simulatedMs: Math.round(nowMs) };
}

/** The figures of what happens during `run`. */
function measure(cluster: Cluster, run: () => void): Figures {
  const { network, clients, puts, lab } = cluster;
  const [first, before] = [cluster.answers.length, sampleUsage(network)];
  run();
  const answers = cluster.answers.slice(first);
  const rate = commandsPerSecond(answers, puts);
  const others = answers.filter(({ client }) => clients[client]?.setting.home !== lab.lag?.replica);
  return {
    commandsPerSecond: rate,
    latencyMs: latencyOf(answers),
    ...(lab.lag && { othersLatencyMs: latencyOf(others) }),
    answers: answers.length,
    ...usageBetween(before, sampleUsage(network), rate, lab.linkMbps),
  };
}

function steady(cluster: Cluster, { warmUp, measured }: Plan<"steady">): Figures {
  const { network } = cluster;
  const crashesMs = network.machines.map(({ diesAtMs }) => diesAtMs).filter(Number.isFinite);
  network.run(Math.max(0, ...crashesMs));
  awaitAnswers(cluster, warmUp);
  return measure(cluster, () => awaitAnswers(cluster, measured));
}

/** Runs until clients have had `count` more answers on average, and every one has had some. */
function awaitAnswers(cluster: Cluster, count: number): void {
  const { network, clients, answers } = cluster;
  const waiting = new Set(count > 0 ? clients.keys() : []);
  const goal = answers.length + count * clients.length;
  const done = (): boolean => waiting.size === 0 && answers.length >= goal;
  let deadlineMs = network.nowMs + STALL_MS_MAX;
  cluster.onAnswer = ({ client }) => {
    if (waiting.delete(client) || waiting.size === 0) deadlineMs = network.nowMs + STALL_MS_MAX;
    if (done()) network.stop();
  };
  while (!done()) {
    if (network.nowMs >= deadlineMs) {
      const who = `${waiting.size || clients.length} clients`;
      throw new Violation("progress", `${who} had no answer in ${STALL_MS_MAX / 1000} simulated s`);
    }
    network.run(deadlineMs);
  }
  cluster.onAnswer = undefined;
}

/** Fails unless the crash brings a view change, and every client is answered again after it. */
function timeline(cluster: Cluster, { surgeAtMs, killAtMs, endMs }: Plan<"timeline">): Figures {
  const { network, lab, answers, clients } = cluster;
  const phase = (untilMs: number, settling: number): Figures => {
    network.run(network.nowMs + settling * (untilMs - network.nowMs));
    return measure(cluster, () => network.run(untilMs));
  };

  const even = phase(surgeAtMs, SETTLING);
  for (const { region, home } of clients.map(({ setting }) => setting)) {
    if (region !== lab.regions.at(-1)) cluster.addClient(region, home, surgeAtMs);
  }
  const doubled = phase(killAtMs, SETTLING);

  const recovery = lab.protocol.startsWith("rcc") ? "instance-stopped" : "view-started";
  let changedMs = Infinity;
  cluster.onStep = (step) => {
    if (step === recovery) changedMs = Math.min(changedMs, network.nowMs);
  };
  const recovered = phase(endMs, RECOVERING);
  if (changedMs === Infinity) throw new Violation("progress", "the crash caused no view change");
  const served = new Set(answers.filter((a) => a.answeredMs > changedMs).map((a) => a.client));
  if (served.size < clients.length) {
    const who = `${clients.length - served.size} clients`;
    throw new Violation("progress", `${who} had no answer after the view change`);
  }

  const bySecond = new Array<number>(Math.floor(endMs / 1000)).fill(0);
  for (const { answeredMs } of answers) {
    const second = Math.floor(answeredMs / 1000);
    if (second < bySecond.length) bySecond[second] = (bySecond[second] ?? 0) + cluster.puts;
  }
  return {
    ...doubled,
    timeline: {
      beforeSurge: even.commandsPerSecond,
      busyBeforeSurge: Math.max(...Object.values(even.busy)),
      afterRecovery: recovered.commandsPerSecond,
      outageMs: outageMs(answers, killAtMs, endMs),
      viewChangeMs: Math.round(changedMs - killAtMs),
      interrupted: answers.filter(({ interrupted }) => interrupted).length,
      bySecond,
    },
  };
}
