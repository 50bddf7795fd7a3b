import { existsSync, readFileSync } from "node:fs";
import { type Command, InvalidArgumentError, Option } from "commander";
import { VALUE_BYTES_MAX } from "../../apps/kv/limits.js";
import { usableCores } from "../../files/cores.js";
import { checkOutputFile } from "../../files/output-file.js";
import { COMMAND_BYTES_MAX, MIB, REPLICAS_MAX } from "../../formats/limits.js";
import { replicasMin } from "../../formats/protocols.js";
import {
  type Case,
  isBaseline,
  LAB_PROTOCOLS,
  type LabProtocol,
  labSizes,
  type Setup,
} from "../../tools/lab/case.js";
import {
  Experiments,
  fixedStudy,
  PAPER,
  peakStudy,
  type Study,
  SUITES,
} from "../../tools/lab/experiments.js";
import { DEFAULT_CALIBRATION } from "../../tools/lab/model/default-calibration.js";
import { type Region, REGIONS } from "../../tools/lab/model/regions.js";
import { KEY_BYTES } from "../../tools/lab/model/workload.js";
import { runStudies, workersFor } from "../../tools/lab/pool.js";
import { Progress } from "../../tools/lab/progress.js";
import { claimsTable } from "../../tools/lab/report/claims.js";
import { convergence } from "../../tools/lab/report/checks.js";
import { count, latency, percent, RESOURCES } from "../../tools/lab/report/figures.js";
import { lookupIn, record, type Results } from "../../tools/lab/results.js";
import { type Point, replay, steadyCase } from "../../tools/lab/search.js";
import { EXIT, UsageError } from "../exit.js";
import { examples, wholeNumber } from "../flags.js";
import { jsonLine, notify, print, table } from "../output.js";
import { interruptible, uninterrupted } from "../signals.js";
import * as files from "../../tools/lab/files.js";

interface CaseFlags {
  readonly protocol?: LabProtocol;
  readonly replicas?: number;
  readonly failed?: number;
  readonly regions?: Region[];
  readonly bandwidth?: number;
  readonly batch?: number;
  readonly payload?: number;
  readonly clients?: number;
  readonly lag?: Case["lag"];
  readonly singlePuts?: boolean;
  readonly seed?: number;
  readonly json?: boolean;
}

interface Flags extends CaseFlags {
  readonly out?: string;
  readonly quick?: boolean;
  readonly calibration?: string;
  readonly threads?: number;
}

const BATCH_MAX = 4096;
const CLIENTS_MAX = 4096;
const MBPS_MAX = 400_000;
const THREADS_MAX = 1024;
/** A case of the user's own runs for more rounds than one of hundreds can. */
const OWN_CASE_CARE = { rounds: 3, seconds: 10, seeds: 1, shares: [] };
const SEED_MAX = 2 ** 31;
/** Drawing the report takes longer than a small case. */
const REPORT_MS = 20_000;

function regionList(text: string): Region[] {
  const names = text.split(",").map((name) => name.trim());
  const regions = names.flatMap((name) => REGIONS.filter((region) => region === name));
  if (regions.length === names.length && regions.length <= REPLICAS_MAX) return regions;
  throw new InvalidArgumentError(`Give some of these, with commas: ${REGIONS.join(", ")}.`);
}

function lagOf(text: string): Case["lag"] {
  const [, replica, ms] = /^(\d{1,3}):(\d{1,4})$/.exec(text) ?? [];
  if (replica && ms) return { replica: Number(replica), ms: Number(ms) };
  throw new InvalidArgumentError("Give a replica's id and up to 9999 milliseconds, as in 5:250.");
}

function caseOptions(): Option[] {
  const number = (flags: string, help: string, least: number, most: number): Option =>
    new Option(flags, help).argParser(wholeNumber(least, most));
  return [
    new Option("--protocol <name>", "default: destiny").choices(LAB_PROTOCOLS),
    number("--replicas <n>", "the cluster's size (default: the least)", 1, REPLICAS_MAX),
    number("--failed <n>", "how many replicas are down (default: 0)", 0, REPLICAS_MAX),
    new Option(
      "--regions <name,...>",
      `replicas are dealt to these in turn (default: ${REGIONS.join(", ")})`,
    ).argParser(regionList),
    number("--bandwidth <mbit/s>", `each replica's link (default: ${PAPER.linkMbps})`, 1, MBPS_MAX),
    number("--batch <n>", `commands in a batch (default: ${PAPER.batch})`, 1, BATCH_MAX),
    number("--payload <bytes>", `each value (default: ${PAPER.payloadBytes})`, 0, VALUE_BYTES_MAX),
    number(
      "--clients <n>",
      "each keeps one batch in flight (default: search for the peak)",
      1,
      CLIENTS_MAX,
    ),
    new Option("--lag <id:ms>", "one replica's round trips are this much longer").argParser(lagOf),
    new Option("--single-puts", "each put has a client and a request of its own"),
    number("--seed <n>", "draws link delays and clients' starts (default: 1)", 1, SEED_MAX),
    new Option("--json", "print the case and its figures as JSON"),
  ];
}

export function define(command: Command): void {
  const release = command.parent?.version() ?? "unknown";
  command
    .option("--out <dir>", "where results.json and report.html go; what is there is resumed")
    .option("--quick", "run the experiments at small sizes only")
    .option("--calibration <file>", "CPU costs from `destiny lab calibrate` (default: built in)")
    .option("--threads <n>", "how many cores to use (default: all)", wholeNumber(1, THREADS_MAX));
  const options = caseOptions();
  for (const option of options) {
    command.addOption(
      option.conflicts("quick").helpGroup("One case, in place of the experiments:"),
    );
  }
  command.action((flags: Flags) =>
    options.some((option) => option.attributeName() in flags)
      ? runOwnCase(flags, release)
      : runExperiments(flags, release),
  );
  examples(
    command,
    "destiny lab --quick --out lab",
    "destiny lab --protocol destiny --replicas 7 --regions eastus,westeurope --bandwidth 100",
  );

  const calibrate = command
    .command("calibrate")
    .description("Measure the model's CPU costs on this machine")
    .argument("<file>", "the file to create")
    .action(runCalibration);
  examples(
    calibrate,
    "destiny lab calibrate cpu.json",
    "destiny lab --calibration cpu.json --out lab",
  );
}

function setupOf(flags: CaseFlags): Setup {
  const { protocol = "destiny", failed = 0, regions = PAPER.regions, batch = PAPER.batch } = flags;
  const { bandwidth: linkMbps = PAPER.linkMbps, payload: payloadBytes = PAPER.payloadBytes } =
    flags;
  const least = replicasMin(isBaseline(protocol) ? "pbft" : protocol);
  const { replicas = least } = flags;
  if (replicas < least) throw new UsageError(`${protocol} needs --replicas ${least} or more.`);
  const { faults } = labSizes(protocol, replicas);
  if (failed > faults) {
    throw new UsageError(
      `${protocol} with ${replicas} replicas tolerates --failed ${faults} at most.`,
    );
  }
  if (batch * (KEY_BYTES + payloadBytes) > COMMAND_BYTES_MAX) {
    throw new UsageError(
      `A batch holds at most ${COMMAND_BYTES_MAX / MIB} MiB. With this --payload, keep --batch to ` +
        `${Math.floor(COMMAND_BYTES_MAX / (KEY_BYTES + payloadBytes))}.`,
    );
  }
  const { lag, seed } = flags;
  if (lag && lag.replica >= replicas - failed) {
    throw new UsageError(`--lag needs a live replica, from 0 to ${replicas - failed - 1}.`);
  }
  // Clients live where replicas do.
  const used = regions.slice(0, replicas);
  const singlePuts = flags.singlePuts ? "grouped" : undefined;
  return {
    protocol,
    replicas,
    failed,
    regions: used,
    linkMbps,
    batch,
    payloadBytes,
    singlePuts,
    lag,
    seed,
  };
}

/** The report is written anew after each case, so it must be one of the lab's own. */
function checkReport(path: string): void {
  const found = existsSync(path) ? checkOutputFile(path) : undefined;
  if (!found || (found.isFile() && readFileSync(path).includes("<title>Destiny lab"))) return;
  throw new Error(`${path} exists and is not the lab's report. Give another --out directory.`);
}

function open({ out, calibration }: Flags, release: string): Results {
  if (out !== undefined) checkReport(files.reportPath(out));
  const costs = calibration === undefined ? undefined : files.readCalibration(calibration);
  return files.openResults(out, release, costs);
}

/** Simulates what `studies` still lack, and saves after each case. */
async function simulate(
  studies: Study[],
  results: Results,
  { out, threads }: Flags,
  replicas: number,
): Promise<void> {
  let reportedMs = -Infinity;
  const save = (last = false): void => {
    if (out === undefined) return;
    uninterrupted(() => files.saveResults(out, results));
    if (!last && performance.now() < reportedMs + REPORT_MS) return;
    uninterrupted(() => files.saveReport(out, results));
    reportedMs = performance.now();
  };
  const find = lookupIn(results);
  const pending = studies.filter((study) => replay(study.start(), find).next);
  save();
  if (results.runs.length > 0) {
    const done = `${studies.length - pending.length} of ${studies.length} studies are done`;
    notify(`Resuming: ${done}, and ${results.runs.length} cases are kept`);
  }
  const progress = new Progress(pending);
  try {
    await runStudies(pending, results, threads ?? workersFor(usableCores(), replicas), {
      started: (lab) => progress.started(lab),
      finished(run) {
        record(results, run);
        save();
        progress.finished(run);
        if (run.status === "failed") process.exitCode = EXIT.refused;
      },
      ended: (study) => progress.ended(study),
    });
  } finally {
    progress.stop();
  }
  save(true);
}

async function runExperiments(flags: Flags, release: string): Promise<void> {
  if (flags.out === undefined) {
    throw new UsageError("Give --out DIR for the experiments, or --protocol NAME for one case.");
  }
  const results = open(flags, release);
  const suite = SUITES[(results.suite = flags.quick ? "quick" : "full")];
  const soFar = (): Experiments => new Experiments(suite, results.calibration, lookupIn(results));
  await simulate(soFar().studies(), results, flags, Math.max(...suite.sizes));
  const { head, rows } = claimsTable(soFar());
  // The causes are too long for a terminal.
  const brief = [head, ...rows].map((row) => row.slice(0, -1));
  const caution = flags.quick ? ["A quick run is too small to test the paper's claims."] : [];
  print(table(brief), "", ...caution, `Report: ${files.reportPath(flags.out)}`);
  const { unsettled } = convergence(soFar());
  if (unsettled.length === 0) return;
  notify(`error: doubling the clients or the length moves the peak of ${unsettled.join(", ")}`);
  process.exitCode = EXIT.refused;
}

/** The case with the user's number of clients, or else the one at the peak. */
async function ownCase(flags: Flags, release: string): Promise<Point | undefined> {
  const setup = setupOf(flags);
  const results = open(flags, release);
  if (flags.clients === undefined) {
    const rough = setup.replicas > SUITES.full.thoroughUpTo;
    const study = peakStudy(setup, { ...OWN_CASE_CARE, rough }, results.calibration);
    await simulate([study], results, flags, setup.replicas);
    return replay(study.start(), lookupIn(results)).result?.best;
  }
  const lab = steadyCase(setup, flags.clients, OWN_CASE_CARE);
  await simulate([fixedStudy([lab])], results, flags, setup.replicas);
  const measurement = lookupIn(results)(lab);
  return measurement && { lab, measurement };
}

async function runOwnCase(flags: Flags, release: string): Promise<void> {
  const point = await ownCase(flags, release);
  if (!point) {
    throw new Error(
      "The case gave no result. Try fewer --clients or --replicas, or a smaller --batch.",
    );
  }
  const { lab, measurement } = point;
  if (flags.json) return print(jsonLine({ case: lab, status: "simulated", measurement }));
  const { commandsPerSecond, latencyMs, othersLatencyMs, busy, usPerPut, use } = measurement;
  const shares = Object.entries(RESOURCES).map(
    ([resource, name]) => `${name} ${percent(busy[resource as keyof typeof busy])}`,
  );
  const times = (all: typeof latencyMs): string =>
    Object.entries(all)
      .map(([name, ms]) => `${name} ${latency(ms)}`)
      .join(", ");
  const used = ({ cpu, sentMbps, receivedMbps }: typeof use.primary): string =>
    `CPU ${percent(cpu)}, ${count(sentMbps)} Mbit/s out, ${count(receivedMbps)} in`;
  print(
    table([
      ["Cluster", `${lab.protocol}, ${lab.replicas} replicas, ${lab.failed} failed`],
      ["Network", `${lab.linkMbps} Mbit/s each, in ${lab.regions.join(", ")}`],
      ["Load", `${lab.clients} × ${lab.batch} puts of ${lab.payloadBytes} bytes in flight`],
      ["Simulated throughput", `${count(commandsPerSecond)} commands/s`],
      ["Simulated latency", times(latencyMs)],
      ...(othersLatencyMs ? [["  at the other replicas", times(othersLatencyMs)]] : []),
      ["Simulated peak use", shares.join(", ")],
      ["  of replica 0", used(use.primary)],
      ["  of the others", used(use.others)],
      [
        "Simulated CPU for a put",
        `main thread ${count(usPerPut.mainMean)} µs (busiest ${count(usPerPut.mainBusiest)}), all threads ${count(usPerPut.allMean)} µs`,
      ],
    ]),
  );
}

async function runCalibration(path: string, _flags: object, { parent }: Command): Promise<void> {
  for (const option of parent?.options ?? []) {
    if (option.attributeName() in (parent?.opts() ?? {}))
      notify(`warning: calibrate does not use ${option.long}`);
  }
  if (checkOutputFile(path)) throw new Error(`${path} already exists, and is never overwritten.`);
  notify("Measuring. This takes about four minutes.");
  const { calibrate } = await import("../../tools/lab/calibration/calibrate.js");
  const calibration = await interruptible((signal) =>
    calibrate(DEFAULT_CALIBRATION, { signal, note: notify }),
  );
  uninterrupted(() => files.writeCalibration(path, calibration));
  print(`Wrote ${path}. Use it with --calibration.`);
}
