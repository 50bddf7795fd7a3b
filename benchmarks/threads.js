// Measures what a put costs a replica's main thread, with threads and without, here and in the release.
import { fileURLToPath } from "node:url";
import { Command } from "commander";
import { seconds, wholeNumber } from "../dist/cli/flags.js";
import { figure, table } from "../dist/tools/bench/report.js";
import { buildCommit } from "../scripts/build-commit.js";
import { conditions, median, note, runScript } from "./support/script.js";
import { benchIn, measureThreads } from "./threads/main-thread.js";

const BATCHED = { clients: 6, inFlight: 4096 };
const FIGURES = {
  mainUs: "Main thread, µs",
  othersUs: "Other threads, µs",
  putsPerBlock: "Puts in a block",
  writesPerSecond: "Puts/s",
};
/** The main thread's time in one case, against that in another, and the most that it may be. */
const BOUNDS = [
  ["Batched", "Batched, the release", 1 / 3],
  ["One put in a request", "Batched", 3],
];

async function compare(flags, signal) {
  conditions();
  const present = await benchIn(fileURLToPath(new URL("..", import.meta.url)));
  const release = await benchIn(buildCommit(), "release");
  const single = { clients: flags.clients, inFlight: flags.clients };
  const cases = {
    "Batched, the release": [release, BATCHED],
    Batched: [present, BATCHED],
    "Batched, no threads": [present, { ...BATCHED, threads: 0 }],
    "One put in a request": [present, single],
    "One put in a request, no threads": [present, { ...single, threads: 0 }],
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
    .option("--clients <count>", "that put one at a time", wholeNumber(1, 3000), 2048)
    .option("--repeats <count>", "runs of each case, taken in turn", wholeNumber(1, 99), 3)
    .option("--warm-up <seconds>", "how long to write before measuring", seconds, 20)
    .option("--seconds <seconds>", "the length of each measurement", seconds, 20),
  compare,
);
