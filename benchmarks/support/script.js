// What the benchmark scripts share: flags, Ctrl-C, the result file and /proc.
import { mkdirSync, writeFileSync } from "node:fs";
import { loadavg, tmpdir } from "node:os";
import { dirname } from "node:path";
import { fail } from "../../dist/cli/exit.js";
import { seconds, wholeNumber } from "../../dist/cli/flags.js";
import { PROTOCOL_NAMES } from "../../dist/formats/protocols.js";
import { widenHeap } from "../../dist/host/heap.js";
import { interruptible } from "../../dist/cli/signals.js";
import { syncsAreFree } from "../../dist/tools/bench/local-cluster.js";
import { thisMachine } from "../../dist/tools/bench/measure.js";
import { clearProgress, showProgress } from "../../dist/tools/bench/report.js";
import { Option } from "commander";

export { cpuUs, withThreads } from "../../dist/tools/bench/threads.js";

export const VALUE_BYTES = 512;
/** A line a second would bury the results in a log file. */
export const onProgress = process.stderr.isTTY ? showProgress : undefined;

export function note(text) {
  clearProgress();
  console.error(text);
}

export function median(values) {
  const sorted = [...values].sort((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2;
}

export const sum = (values) => values.reduce((total, value) => total + value, 0);

/** Parses the flags, and calls `main(flags, signal)`. */
export async function runScript(command, main) {
  try {
    widenHeap();
    const flags = command.exitOverride().parse().opts();
    await interruptible((signal) => main(flags, signal).finally(clearProgress));
  } catch (error) {
    fail(error);
  }
}

/** The flags of a script that loads one cluster. They mean what they do in `destiny bench`. */
export function loadFlags(command, { inFlight }) {
  return command
    .addOption(new Option("--protocol <name>").choices(PROTOCOL_NAMES).default("destiny"))
    .option("--replicas <count>", "(default: the protocol's least)", wholeNumber(3, 64))
    .option("--clients <count>", "at most one for each call in flight", wholeNumber(1, 4096), 6)
    .option("--in-flight <count>", "calls, over all clients", wholeNumber(1, 65_536), inFlight)
    .option("--warm-up <seconds>", "how long to write before measuring", seconds, 15);
}

export function settingsOf({ clients, inFlight, warmUp, seconds, valueBytes = VALUE_BYTES }) {
  const timing = { warmUpSeconds: warmUp, seconds, onProgress };
  return { clients: Math.min(clients, inFlight), inFlight, valueBytes, ...timing };
}

/** The circumstances of a run. Warns of those that spoil it. */
export function conditions() {
  const [loadAverage] = loadavg();
  if (syncsAreFree()) note(`${tmpdir()} is in memory, where a sync is free. Set TMPDIR to a disk.`);
  if (loadAverage > 1) note(`The load average is ${loadAverage}: other work may skew the figures.`);
  return { date: new Date().toISOString(), ...thisMachine(), loadAverage, tmpfs: syncsAreFree() };
}

export function saveJson(file, json) {
  mkdirSync(dirname(file), { recursive: true });
  writeFileSync(file, `${JSON.stringify(json, undefined, 2)}\n`);
}
