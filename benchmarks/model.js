// Checks the lab's model against real processes: its links on seven capped replicas, and its CPU on three.
import { execFile } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { Command } from "commander";
import { seconds } from "../dist/cli/flags.js";
import { figure, table } from "../dist/tools/bench/report.js";
import { calibrate } from "../dist/tools/lab/calibration/calibrate.js";
import { writeCalibration } from "../dist/tools/lab/files.js";
import { DEFAULT_CALIBRATION } from "../dist/tools/lab/model/default-calibration.js";
import { measureCapped } from "./capped/measure.js";
import { CAP } from "./compare/subjects.js";
import { compareCpu } from "./model/cpu.js";
import { conditions, note, runScript } from "./support/script.js";

const MAIN = fileURLToPath(new URL("../dist/cli/main.js", import.meta.url));
const TOLERANCE = 0.25;
/** Writes in flight, on both sides. Each keeps its protocol's links full. */
const IN_FLIGHT = { "linear-hybster": 252, destiny: 1512 };
/** A real client splits its writes into requests as it sees fit. Here each has two of equal size. */
const REAL_CLIENTS = 2 * CAP.replicas;
const BATCHES = 2 * REAL_CLIENTS;

async function simulate(protocol, inFlight, costs, signal) {
  const flags =
    `lab --protocol ${protocol} --replicas ${CAP.replicas} --regions eastus ` +
    `--bandwidth ${CAP.bitsPerSecond / 1e6} --payload ${CAP.valueBytes} ` +
    `--clients ${BATCHES} --batch ${inFlight / BATCHES} --json`;
  note(`destiny ${flags}`);
  const dir = mkdtempSync(join(tmpdir(), "destiny-model-"));
  try {
    const file = join(dir, "cpu.json");
    writeCalibration(file, costs);
    const args = [MAIN, ...flags.split(" "), "--calibration", file];
    const { stdout } = await promisify(execFile)(process.execPath, args, { signal });
    return JSON.parse(stdout).measurement.commandsPerSecond;
  } finally {
    rmSync(dir, { recursive: true, force: true });
  }
}

async function compareLinks(costs, { seconds, warmUp }, signal) {
  const rows = [];
  for (const [protocol, inFlight] of Object.entries(IN_FLIGHT)) {
    const simulated = await simulate(protocol, inFlight, costs, signal);
    note(`${protocol} on real processes, for ${warmUp + seconds} s`);
    const load = { clients: REAL_CLIENTS, inFlight, seconds, warmUpSeconds: warmUp };
    const real = (await measureCapped({ ...CAP, protocol, ...load }, signal)).writesPerSecond;
    rows.push([`${protocol}, capped: writes/s`, simulated, real]);
  }
  return rows;
}

async function check(flags, signal) {
  conditions();
  const usual = DEFAULT_CALIBRATION;
  const costs = flags.builtIn ? usual : await calibrate(usual, { signal, note });
  const pairs = [
    ...(await compareCpu(costs, flags, signal)),
    ...(await compareLinks(costs, flags, signal)),
  ];
  const rows = pairs.map(([name, simulated, real]) => {
    const met = Math.abs(simulated / real - 1) <= TOLERANCE;
    if (!met) process.exitCode = 1;
    const ratio = (simulated / real).toFixed(2);
    return [name, figure(simulated), figure(real), ratio, met ? "met" : "MISSED"];
  });
  console.log(
    table([["", "Simulated", "Real", "Ratio", `Within ${100 * TOLERANCE}%`], ...rows], 1),
  );
}

await runScript(
  new Command("npm run bench:model --")
    .option("--built-in", "check the built-in CPU costs, and do not measure this machine's")
    .option("--seconds <seconds>", "the length of each real measurement", seconds, 30)
    .option("--warm-up <seconds>", "the load before each", seconds, 15),
  check,
);
