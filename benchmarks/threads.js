// Measures whether a thread for signature work pays on this machine, against doing it between events.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { Command } from "commander";
import { seconds, wholeNumber } from "../dist/cli/flags.js";
import { withLocalCluster } from "../dist/tools/bench/local-cluster.js";
import { measure } from "../dist/tools/bench/measure.js";
import { figure, table } from "../dist/tools/bench/report.js";
import { conditions, loadFlags, median, note, runScript, settingsOf } from "./support/script.js";

function measureWith(threads, flags, signal) {
  function prepare({ replicaDirs }) {
    for (const file of replicaDirs.map((dir) => join(dir, "replica.json"))) {
      writeFileSync(file, JSON.stringify({ ...JSON.parse(readFileSync(file, "utf8")), threads }));
    }
  }
  return withLocalCluster({ ...flags, signal, prepare }, (cluster) =>
    measure(cluster, settingsOf(flags)),
  );
}

async function compare(flags, signal) {
  conditions();
  const rates = new Map([0, flags.threads].map((threads) => [threads, []]));
  for (let i = 0; i < 3; i++) {
    for (const [threads, runs] of rates) {
      runs.push((await measureWith(threads, flags, signal)).writesPerSecond);
      note(`${threads} threads: ${figure(runs.at(-1))} writes/s`);
    }
  }
  const rows = [...rates].map(([threads, runs]) => [
    String(threads),
    figure(median(runs)),
    (median(runs) / median(rates.get(0))).toFixed(2),
  ]);
  console.log(table([["Threads", "Writes/s, median of 3", "Ratio"], ...rows], 1));
}

await runScript(
  loadFlags(new Command("npm run bench:threads --"), { inFlight: 4096 })
    .option("--threads <count>", "for each replica, to set against none", wholeNumber(1, 64), 1)
    .option("--seconds <seconds>", "the length of each measurement", seconds, 10),
  compare,
);
