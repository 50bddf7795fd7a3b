// Measures every performance target in one run, with etcd or the release in turn as the peer.
import { createHash } from "node:crypto";
import { Command, Option } from "commander";
import { seconds, wholeNumber } from "../dist/cli/flags.js";
import { figure } from "../dist/tools/bench/report.js";
import { hashOf, Saved } from "../scripts/saved.js";
import { SERIES, SUBJECTS, timingOf } from "./compare/subjects.js";
import { judge, TARGETS } from "./compare/targets.js";
import { describe, formatRows } from "./compare/text.js";
import { etcdVersion } from "./etcd/cluster.js";
import { withSlowSyncs } from "./slow-syncs/launcher.js";
import { conditions, note, runScript, saveJson } from "./support/script.js";

const CASES = [...new Set(TARGETS.map((target) => target.case))];

/** What an interrupted run left, if it had the same code, Node, etcd and flags. */
function savedFor(flags, etcd) {
  const build = hashOf(["dist", "benchmarks"]);
  const text = JSON.stringify(
    [build, etcd, { ...flags, fresh: undefined, out: undefined }],
    sorted,
  );
  const saved = new Saved(
    `compare-${createHash("sha256").update(text).digest("hex").slice(0, 16)}`,
  );
  if (flags.fresh) saved.discard();
  if (saved.size > 0) note(`Going on after ${saved.size} finished steps. --fresh starts again.`);
  return saved;
}

/** The order of the flags makes no difference. */
const sorted = (_, value) => (value?.constructor === Object ? Object.entries(value).sort() : value);

async function compare(bench, smallSyncMs) {
  const { flags, signal } = bench;
  const { repeats } = flags;
  const targets = TARGETS.filter((target) => flags.cases.includes(target.case));
  const subjects = Object.entries(SUBJECTS).filter(([name]) =>
    targets.some(({ ours, against }) => ours.subject === name || against?.subject === name),
  );
  const etcd = subjects.some(([, { needsEtcd }]) => needsEtcd) ? etcdVersion() : undefined;
  const saved = savedFor(flags, etcd);
  const report = {
    conditions: { ...conditions(), smallSyncMs },
    etcd,
    flags,
    resumedSteps: saved.size,
    elapsedSeconds: 0,
    trials: {},
    runs: {},
    errors: [],
  };

  /** A failure is kept like a result, so that an interruption does not wipe it out. */
  async function attempt(step, work) {
    const startMs = performance.now();
    const outcome = { results: [] };
    try {
      await work((name, run) => {
        note(`${step.startsWith(name) ? step : name}: ${describe(run)}`);
        outcome.results.push({ name, run });
      });
    } catch (error) {
      signal.throwIfAborted();
      note(`${step} failed: ${error.message}`);
      outcome.failure = error.message;
    }
    return { ...outcome, seconds: (performance.now() - startMs) / 1000 };
  }

  /** Gives what `work` records, or what it did before an interruption. */
  async function once(step, work) {
    if (!saved.has(step)) saved.save(step, await attempt(step, work));
    const { results, failure, seconds } = saved.get(step);
    if (failure !== undefined) report.errors.push({ name: step, message: failure });
    report.elapsedSeconds += seconds;
    return results;
  }

  function add(results) {
    for (const { name, run } of results) (report.runs[name] ??= []).push(run);
    report.targets = targets.map((target) => judge(target, report.runs, repeats));
    saveJson(flags.out, report);
  }

  const runOnce = (name, label, settings) =>
    once(`${name}, ${label}`, async (record) =>
      record(name, await SUBJECTS[name].run(settings, bench)),
    );

  /** Tries each way of loading a subject briefly, and gives the fastest. */
  async function bestSetup(name, { setups, timing }) {
    if (setups.length === 1) return setups[0];
    const trials = (report.trials[name] = []);
    const seconds = flags.trial ?? timing.trialSeconds;
    for (const setup of setups) {
      const settings = { ...setup, seconds, warmUpSeconds: seconds / 2 };
      const [result] = await runOnce(name, `trial of ${JSON.stringify(setup)}`, settings);
      if (result) trials.push({ setup, writesPerSecond: result.run.writesPerSecond });
    }
    return trials.toSorted((a, b) => b.writesPerSecond - a.writesPerSecond)[0]?.setup ?? setups[0];
  }

  const setups = new Map();
  for (const [name, subject] of subjects) setups.set(name, await bestSetup(name, subject));
  for (let i = 1; i <= repeats; i++) {
    for (const [name, { timing }] of subjects) {
      const settings = { ...setups.get(name), ...timingOf(timing, flags) };
      add(await runOnce(name, `run ${i} of ${repeats}`, settings));
    }
  }
  for (const [name, run] of Object.entries(SERIES)) {
    if (flags.cases.includes(name)) add(await once(name, (record) => run(bench, record)));
  }
  saved.discard();

  const held = flags.syncMs > 0 ? `, of which ${flags.syncMs} ms are added` : "";
  console.log(`\nMedians of ${repeats}, on Node ${process.versions.node}.`);
  console.log(`A small sync takes ${figure(smallSyncMs)} ms${held}.\n`);
  console.log(formatRows(report.targets));
  for (const { name, message } of report.errors) console.log(`${name} failed: ${message}`);
  console.log(`\nTook ${figure(report.elapsedSeconds / 60)} minutes. Every run is in ${flags.out}`);
  if (report.errors.length > 0 || !report.targets.every(({ met }) => met)) process.exitCode = 1;
}

const megabytes = wholeNumber(1, 100_000);
const valueBytes = wholeNumber(64, 2 ** 20);

await runScript(
  new Command("npm run bench:compare --")
    .description("Measures every performance target, and exits 1 if one is missed or a run fails.")
    .addOption(new Option("--cases <name...>").choices(CASES).default(CASES, "all"))
    .option("--sync-ms <ms>", "added to each sync of every server", wholeNumber(0, 1000), 0)
    .option("--repeats <count>", "measurements behind each median", wholeNumber(1, 99), 3)
    .option("--seconds <seconds>", "of each measurement (default: 10 to 30, by case)", seconds)
    .option("--warm-up <seconds>", "the load before each (default: 8 to 15)", seconds)
    .option("--trial <seconds>", "of each trial of a setup (default: 2 to 9)", seconds)
    .option("--keys <count>", "the smaller key space", wholeNumber(1, 100_000_000), 200_000)
    .option("--disk-mb <size>", "the live state that is overwritten", megabytes, 400)
    .option("--disk-value-bytes <size>", "of each value in it", valueBytes, 4096)
    .option("--disk-wait <seconds>", "the rest after it is deleted", seconds, 60)
    .option("--rejoin-mb <size>", "the state that a replica fetches", megabytes, 1000)
    .option("--rejoin-value-bytes <size>", "of each value in it", valueBytes, 65_536)
    .option("--fresh", "forget an interrupted run, and do not go on with it")
    .option("--out <file>", "where to write JSON", "benchmarks/results/compare.json")
    .addHelpText("after", "\nReplicas and load run on the Node that comes first on PATH."),
  (flags, signal) =>
    withSlowSyncs(flags.syncMs, (launcher, smallSyncMs) =>
      compare({ flags, signal, launcher }, smallSyncMs),
    ),
);
