// Measures every performance target in one run, with etcd in turn as the peer.
import { Command, Option } from "commander";
import { seconds, wholeNumber } from "../dist/cli/flags.js";
import { figure, table } from "../dist/tools/bench/report.js";
import { SERIES, SUBJECTS } from "./compare/subjects.js";
import { judge, TARGETS } from "./compare/targets.js";
import { etcdVersion } from "./etcd/cluster.js";
import { conditions, note, runScript, saveJson, sum } from "./support/script.js";

const CASES = [...new Set(TARGETS.map((target) => target.case))];

function describe(run) {
  if (run.corePercent) return `${run.corePercent.map(figure).join(", ")} % of a core`;
  const { writesPerSecond, latencyMs, replicas, generator, linkBitsPerSecond } = run;
  const parts = [
    `${figure(writesPerSecond)} writes/s`,
    `p50 ${figure(latencyMs.p50)} ms`,
    `p99 ${figure(latencyMs.p99)} ms`,
    `CPU ${figure(sum(replicas.map((replica) => replica.cpuUsPerWrite)))} + ${figure(generator.cpuUsPerWrite)} µs/write`,
  ];
  if (linkBitsPerSecond) {
    parts.push(
      `links ${linkBitsPerSecond.map((bits) => (bits / 1e6).toFixed(1)).join(" ")} Mbit/s`,
    );
  }
  if (replicas.some(({ viewChanges }) => viewChanges)) parts.push("a leader changed");
  return parts.join(", ");
}

function formatRows(rows) {
  const cells = rows.map((row) => {
    const times = row.against === undefined ? "" : "×";
    return [
      row.case,
      row.what,
      figure(row.ours),
      times && figure(row.against),
      times && `${figure(row.value)}×`,
      row.least === undefined ? `≤ ${row.most}${times}` : `≥ ${row.least}${times}`,
      row.met ? "met" : row.value === null ? "FAILED" : "MISSED",
    ];
  });
  return table([["Case", "Figure", "Ours", "Against", "Ratio", "Target", ""], ...cells], 2);
}

async function compare(flags, signal) {
  const startMs = performance.now();
  const { repeats, keys } = flags;
  const targets = TARGETS.filter((target) => flags.cases.includes(target.case));
  const subjects = Object.entries(SUBJECTS).filter(([name]) =>
    targets.some(({ ours, against }) => ours.subject === name || against?.subject === name),
  );
  const etcd = subjects.some(([, { needsEtcd }]) => needsEtcd) ? etcdVersion() : undefined;
  const report = { conditions: conditions(), etcd, flags, trials: {}, runs: {}, errors: [] };
  const timing = { warmUpSeconds: flags.warmUp, seconds: flags.seconds };

  /** Saved at each step, so that an interrupted run loses little. */
  function save() {
    report.targets = targets.map((target) => judge(target, report.runs));
    report.elapsedSeconds = (performance.now() - startMs) / 1000;
    saveJson(flags.out, report);
  }
  function record(name, run) {
    note(`${name}, run ${(report.runs[name] ??= []).push(run)} of ${repeats}: ${describe(run)}`);
    save();
  }
  async function attempt(name, work) {
    try {
      await work();
    } catch (error) {
      signal.throwIfAborted();
      note(`${name} failed: ${error.message}`);
      report.errors.push({ name, message: error.message });
    }
  }

  /** Tries each way of loading a subject briefly, and gives the fastest. */
  async function bestSetup(name, { setups, run, trialScale = 1 }) {
    if (setups.length === 1) return setups[0];
    const trials = (report.trials[name] = []);
    const seconds = flags.trial * trialScale;
    for (const setup of setups) {
      await attempt(`${name} trial`, async () => {
        const result = await run({ ...setup, seconds, warmUpSeconds: seconds / 2 }, signal);
        note(`${name}, trial of ${JSON.stringify(setup)}: ${describe(result)}`);
        trials.push({ setup, writesPerSecond: result.writesPerSecond });
      });
    }
    return trials.toSorted((a, b) => b.writesPerSecond - a.writesPerSecond)[0]?.setup ?? setups[0];
  }

  const setups = new Map();
  for (const [name, subject] of subjects) setups.set(name, await bestSetup(name, subject));
  for (let i = 0; i < repeats; i++) {
    for (const [name, { run }] of subjects) {
      const settings = { ...setups.get(name), ...timing };
      await attempt(name, async () => record(name, await run(settings, signal)));
    }
  }
  for (const [name, run] of Object.entries(SERIES)) {
    if (!flags.cases.includes(name)) continue;
    await attempt(name, () => run({ timing, repeats, keys, signal, record }));
  }
  save();

  console.log(`\nMedians of ${repeats}, each over ${flags.seconds} s\n`);
  console.log(formatRows(report.targets));
  for (const { name, message } of report.errors) console.log(`${name} failed: ${message}`);
  console.log(`\nTook ${figure(report.elapsedSeconds / 60)} minutes. Every run is in ${flags.out}`);
  if (report.errors.length > 0) process.exitCode = 1;
}

await runScript(
  new Command("npm run bench:compare --")
    .addOption(new Option("--cases <name...>").choices(CASES).default(CASES, "all"))
    .option("--seconds <seconds>", "the length of each measurement", seconds, 30)
    .option("--warm-up <seconds>", "the load before each", seconds, 15)
    .option("--repeats <count>", "measurements behind each median", wholeNumber(1, 99), 3)
    .option("--trial <seconds>", "the length of each trial of a setup", seconds, 4)
    .option("--keys <count>", "the smaller key space", wholeNumber(1, 100_000_000), 200_000)
    .option("--out <file>", "where to write JSON", "benchmarks/results/compare.json"),
  compare,
);
