// Profiles the replicas and the load generator over the measured part of one run.
import { existsSync, mkdirSync, readFileSync, rmSync } from "node:fs";
import { resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { Command } from "commander";
import { proofOption, seconds, wholeNumber } from "../dist/cli/flags.js";
import { withLocalCluster } from "../dist/tools/bench/local-cluster.js";
import { measure } from "../dist/tools/bench/measure.js";
import { figure, formatResult } from "../dist/tools/bench/report.js";
import { Recorder } from "./profile/recorder.js";
import { formatSummary, summarize } from "./profile/summary.js";
import { cpuUs, loadFlags, runScript, settingsOf, sum, withThreads } from "./support/script.js";

const HOOK = new URL("profile/hook.js", import.meta.url).href;

function spentBy(pids) {
  const mains = pids.map((pid) => cpuUs(`${pid}/task/${pid}`));
  return {
    main: sum(mains.map(({ total }) => total)),
    kernel: sum(mains.map(({ system }) => system)),
    all: sum(pids.map((pid) => cpuUs(pid).total)),
  };
}

async function profile(flags, signal) {
  const fileOf = (name) => resolve(flags.out, `${name}.cpuprofile`);
  mkdirSync(flags.out, { recursive: true });
  function node(id) {
    const file = fileOf(`replica-${id}`);
    rmSync(file, { force: true });
    return [process.execPath, "--import", `${HOOK}?${new URLSearchParams({ file })}`];
  }

  const recorder = new Recorder(fileOf("generator"));
  const groups = [{ title: "Load generator", pids: [process.pid], files: [recorder.file] }];
  const prepare = withThreads(flags.threads);
  const result = await withLocalCluster({ ...flags, signal, node, prepare }, async (cluster) => {
    const ids = [...cluster.statusAddresses.keys()];
    const pids = ids.map((id) => cluster.pid(id));
    const files = ids.map((id) => fileOf(`replica-${id}`));
    groups.unshift({ title: "All replicas together", pids, files });
    function onEdge(edge) {
      for (const group of groups) group[edge] = spentBy(group.pids);
      for (const pid of pids) process.kill(pid, "SIGUSR2");
      recorder.toggle();
    }
    const settings = { ...settingsOf(flags), keys: flags.keys, proof: flags.proof };
    const result = await measure(cluster, { ...settings, fill: true, onEdge });
    while (!files.every(existsSync)) await sleep(100, undefined, { signal: cluster.signal });
    return result;
  });

  console.log(formatResult(result));
  for (const { title, files, start, end } of groups) {
    const per = (part) => (end[part] - start[part]) / result.writes;
    console.log(
      `\n== ${title}: main thread ${figure(per("main"))} µs/write, ${figure(per("kernel"))} of ` +
        `them in the kernel; other threads, not profiled, ${figure(per("all") - per("main"))}\n`,
    );
    const profiles = files.map((file) => JSON.parse(readFileSync(file, "utf8")));
    console.log(formatSummary(summarize(profiles), per("main"), flags.top));
  }
  console.log(`\nLines are those of dist/. Chrome's DevTools open the profiles in ${flags.out}`);
}

await runScript(
  loadFlags(new Command("npm run bench:profile --"), { inFlight: 4096 })
    .option("--seconds <seconds>", "how long to profile", seconds, 10)
    .addOption(proofOption("how answers are proved").default("threshold"))
    .option("--keys <count>", "fill this many keys, then overwrite them", wholeNumber(1, 2 ** 32))
    .option("--threads <count>", "the spare cores of each replica", wholeNumber(0, 64))
    .option("--top <count>", "lines in each list", wholeNumber(1, 1000), 25)
    .option("--out <dir>", "where to write the profiles", "benchmarks/results/profiles"),
  profile,
);
