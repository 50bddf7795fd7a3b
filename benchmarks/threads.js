// Measures what a put costs a replica's main thread, with threads and without, here and in the release.
import { fileURLToPath } from "node:url";
import { Command } from "commander";
import { seconds, wholeNumber } from "../dist/cli/flags.js";
import { figure, table } from "../dist/tools/bench/report.js";
import { buildCommit } from "../scripts/build-commit.js";
import { conditions, median, note, runScript } from "./support/script.js";
import { benchIn, measureThreads } from "./threads/main-thread.js";

const FULL = { clients: 12, inFlight: 16_384 };
/** More puts of their own than this only wait for their signatures to be checked. */
const SINGLE = { clients: 96, inFlight: 4096, single: true };
const BATCHED = { clients: 6, inFlight: SINGLE.inFlight };
const FIGURES = {
  mainUs: "Main thread, µs",
  othersUs: "Other threads, µs",
  putsPerBlock: "Puts in a block",
  writesPerSecond: "Puts/s",
};
/** The main thread's time in one case, against that in another, and the most that it may be. */
const BOUNDS = [
  ["Full load", "Full load, the release", 1 / 3],
  ["One put in a request", "Batched", 3],
];

async function compare(flags, signal) {
  conditions();
  const present = await benchIn(fileURLToPath(new URL("..", import.meta.url)));
  const release = await benchIn(buildCommit(), "release");
  const cases = {
    "Full load, the release": [release, FULL],
    "Full load": [present, FULL],
    "Full load, no threads": [present, { ...FULL, threads: 0 }],
    Batched: [present, BATCHED],
    "One put in a request": [present, SINGLE],
    "One put in a request, the release": [release, SINGLE],
  };
  const runs = {};
  for (let i = 0; i < flags.repeats; i++) {
    for (const [name, [bench, load]] of Object.entries(cases)) {
      const run = await measureThreads(bench, { ...flags, ...load }, signal);
      (runs[name] ??= []).push(run);
      note(`${name}: ${figure(run.mainUs)} µs on the main thread`);
    }
  }

  const of = (name, key) => median(runs[name].map((run) => run[key]));
  const rows = Object.keys(cases).map((name) => [
    name,
    ...Object.keys(FIGURES).map((key) => figure(of(name, key))),
  ]);
  console.log(table([["For each put and replica", ...Object.values(FIGURES)], ...rows]));
  const verdicts = BOUNDS.map(([name, against, most]) => {
    const ratio = of(name, "mainUs") / of(against, "mainUs");
    if (!(ratio <= most)) process.exitCode = 1;
    const figures = [ratio, most].map((value) => value.toFixed(2));
    return [`${name} ÷ ${against.toLowerCase()}`, ...figures, ratio <= most ? "met" : "MISSED"];
  });
  console.log(`\n${table([["Main thread", "Ratio", "At most", ""], ...verdicts])}`);
}

await runScript(
  new Command("npm run bench:threads --")
    .option("--threads <count>", "the spare cores of each replica", wholeNumber(1, 64), 3)
    .option("--repeats <count>", "runs of each case, taken in turn", wholeNumber(1, 99), 3)
    .option("--warm-up <seconds>", "of small blocks, and again of the load", seconds, 12)
    .option("--seconds <seconds>", "the length of each measurement", seconds, 12),
  compare,
);
