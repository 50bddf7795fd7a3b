// Measures the memory in which an emptied replica rejoins a large cluster while writes go on, and
// whether disk use levels off when the same keys are overwritten. Exits 1 if either misses its goal.
import { Command, Option } from "commander";
import { wholeNumber } from "../dist/cli/flags.js";
import { PROTOCOL_NAMES } from "../dist/formats/protocols.js";
import { withLocalCluster } from "../dist/tools/bench/local-cluster.js";
import { figure, table } from "../dist/tools/bench/report.js";
import { measureOverwrites } from "./rejoin/overwrites.js";
import { measureRejoin } from "./rejoin/rejoin.js";
import { MB } from "./rejoin/store.js";
import * as script from "./support/script.js";

const MEMORY_BYTES_MAX = 500 * MB;
/** Use that grew in step with the writes would give 1.5. */
const GROWTH_MAX = 1.2;

const megabytes = (bytes) => `${Math.round(bytes / MB)} MB`;

function reportRejoin(result) {
  const rows = [
    ["State", megabytes(result.stateBytes)],
    ["Time to rejoin", `${figure(result.seconds)} s`],
    ["Writes meanwhile", String(result.writes)],
    ["Longest of those", `${figure(result.longestWriteMs)} ms`],
    ["Peak memory until it votes", megabytes(result.peakBytes)],
    ["Peak memory, with its next snapshot", megabytes(result.peakBytesAfterSnapshot)],
    ["Peak memory of the others, filling included", megabytes(result.othersPeakBytes)],
  ];
  console.log(`${table([["Rejoin", ""], ...rows])}\n`);
  if (result.peakBytesAfterSnapshot < MEMORY_BYTES_MAX) return [];
  return [`The replica took more than ${megabytes(MEMORY_BYTES_MAX)} of memory.`];
}

function reportOverwrites({ stateBytes, writtenBytes, peakBytesByThird: peaks }) {
  const rows = [
    ["State", megabytes(stateBytes)],
    ["Written", megabytes(writtenBytes)],
    ["Peak disk use of a replica in each third", peaks.map(megabytes).join(", ")],
  ];
  console.log(`${table([["Overwrites", ""], ...rows])}\n`);
  return peaks[2] <= GROWTH_MAX * peaks[1] ? [] : ["Disk use did not level off."];
}

async function main(flags, signal) {
  if (process.platform !== "linux") throw new Error("This benchmark reads /proc: run it on Linux.");
  const results = { conditions: script.conditions(), flags };
  const run = (measure) => {
    let files;
    const options = { protocol: flags.protocol, signal, prepare: (made) => (files = made) };
    return withLocalCluster(options, (cluster) => measure(cluster, files.replicaDirs, flags));
  };
  const misses = [];
  if (flags.only !== "overwrites") {
    results.rejoin = await run(measureRejoin);
    misses.push(...reportRejoin(results.rejoin));
  }
  if (flags.only !== "rejoin") {
    results.overwrites = await run(measureOverwrites);
    misses.push(...reportOverwrites(results.overwrites));
  }
  script.saveJson(flags.out, results);
  if (misses.length > 0) throw new Error(misses.join(" "));
}

await script.runScript(
  new Command("npm run bench:rejoin --")
    .addOption(new Option("--protocol <name>").choices(PROTOCOL_NAMES).default("destiny"))
    .option("--state-mb <size>", "what the cluster holds", wholeNumber(100, 100_000), 1100)
    .option("--value-bytes <size>", "of each value", wholeNumber(64, 2 ** 20), 65_536)
    .option("--passes <count>", "over 30 MB of keys that are overwritten", wholeNumber(9, 999), 30)
    .addOption(new Option("--only <part>").choices(["rejoin", "overwrites"]))
    .option("--out <file>", "where to write JSON", "benchmarks/results/rejoin.json"),
  main,
);
