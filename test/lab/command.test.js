import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { fixedStudy } from "../../dist/tools/lab/experiments.js";
import { runStudies } from "../../dist/tools/lab/pool.js";
import { fails, ROOT, run, scratch, succeeds } from "../support/cli.js";
import { until } from "../support/net.js";
import { COSTS, small } from "./support.js";

const TINY = ["lab", "--protocol", "pbft", "--regions", "eastus", "--clients", "1"];
const runsIn = (dir) => JSON.parse(readFileSync(join(dir, "results.json"), "utf8")).runs;

function calibrationFile(change) {
  const path = join(scratch(), "cpu.json");
  const json = { format: "destiny-calibration", version: 2, ...COSTS, ...change };
  writeFileSync(path, JSON.stringify(json));
  return path;
}

test("a killed run resumes, and repeats no case", async () => {
  const dir = scratch();
  const main = join(ROOT, "dist/cli/main.js");
  async function killAfter(cases) {
    const child = spawn(process.execPath, [main, "lab", "--quick", "--threads", "1", "--out", dir]);
    const closed = once(child, "close");
    let output = "";
    child.stderr.on("data", (text) => (output += text));
    try {
      await until("cases have run", () => output.includes(`[${cases}/`), 240_000);
    } finally {
      child.kill("SIGKILL");
    }
    // The worker shares the pipes, so this also waits for it to notice and leave.
    await closed;
    return output;
  }

  // The first case is the light load of a search, which is then far from done.
  const [, firstCase] = /^\[1\/\d+\] (.*?):/.exec(await killAfter(1));
  const before = runsIn(dir);
  assert.match(readFileSync(join(dir, "report.html"), "utf8"), /Studies still to run: \d+/);
  const output = await killAfter(1);
  assert.match(
    output,
    new RegExp(`^Resuming: 0 of \\d+ studies are done, and ${before.length} cases`),
  );
  assert.ok(!output.includes(firstCase));
  assert.deepEqual(runsIn(dir).slice(0, before.length), before);
  assert.ok(runsIn(dir).length > before.length);
});

test("a case of the user's own follows its flags, and says that it is simulated", async () => {
  const dir = scratch();
  const flags = "--replicas 5 --failed 1 --bandwidth 8 --batch 10 --payload 980".split(" ");
  const text = await succeeds(run([...TINY, ...flags, "--out", dir]));
  assert.match(text, /^Simulated throughput +\d+ commands\/s$/m);
  const json = JSON.parse(await succeeds(run([...TINY, ...flags, "--out", dir, "--json"])));
  assert.equal(runsIn(dir).length, 1);
  assert.deepEqual(json.measurement, runsIn(dir)[0].measurement);
  // A command takes a millisecond of the link for each of the three live peers. The link
  // rests while the one client waits for its answer.
  const rate = json.measurement.commandsPerSecond;
  assert.ok(rate > 1000 / 6 && rate < 1000 / 3, `${rate}`);

  const other = ["--calibration", calibrationFile({ signMs: 1 })];
  await fails(run([...TINY, "--out", dir, ...other]), 1, /another calibration/);
  assert.equal(runsIn(dir).length, 1);
});

test("a calibration file sets the costs", async () => {
  const slow = calibrationFile({ put: { ms: 1, msPerByte: 0 } });
  const json = JSON.parse(await succeeds(run([...TINY, "--json", "--calibration", slow])));
  assert.ok(json.measurement.latencyMs.mean >= 200);
});

test("bad flags and files are refused by name, and nothing is overwritten", async () => {
  await fails(run(["lab"]), 2, /--out DIR/);
  await fails(run(["lab", "--quick", "--batch", "5"]), 2, /cannot be used with/);
  await fails(run(["lab", "--regions", "mars"]), 2, /eastus, canadacentral/);
  await fails(run(["lab", "--protocol", "rcc", "--replicas", "3"]), 2, /--replicas 4 or more/);
  await fails(run(["lab", "--replicas", "7", "--failed", "4"]), 2, /--failed 3 at most/);
  await fails(run(["lab", "--lag", "250"]), 2, /as in 5:250/);
  await fails(run(["lab", "--lag", "3:250"]), 2, /from 0 to 2/);
  await fails(run(["lab", "--payload", "1000000"]), 2, /keep --batch to 2/);
  const calibration = (change) => run([...TINY, "--calibration", calibrationFile(change)]);
  await fails(calibration({ signMs: -1 }), 1, /"signMs" is missing or invalid/);
  await fails(calibration({ version: 3 }), 1, /has version 3/);
  await fails(run(["lab", "calibrate", calibrationFile()]), 1, /never overwritten/);

  const dir = scratch();
  writeFileSync(join(dir, "results.json"), '{"mine":true}');
  await fails(run([...TINY, "--out", dir]), 1, /not a destiny-lab-results file/);
  assert.equal(readFileSync(join(dir, "results.json"), "utf8"), '{"mine":true}');
  assert.ok(!existsSync(join(dir, "report.html")));
});

test("a calibration of version 1 still opens, and results of version 1 are left alone", async () => {
  const added = [
    ...["messageMs", "jobMs", "network", "put", "putPool"],
    ...["requestMs", "requestPoolMs", "coordinatorMs", "blockMs"],
  ];
  const absent = Object.fromEntries(added.map((name) => [name, undefined]));
  const command = { ms: 1, msPerByte: 0 };
  const old = calibrationFile({ ...absent, version: 1, transport: COSTS.network, command });
  const json = JSON.parse(await succeeds(run([...TINY, "--json", "--calibration", old])));
  assert.ok(Math.abs(json.measurement.usPerPut.allMean / 1000 - 1) < 0.15);

  const dir = scratch();
  const text = '{"format":"destiny-lab-results","version":1,"runs":[]}';
  writeFileSync(join(dir, "results.json"), text);
  await fails(run([...TINY, "--out", dir]), 1, /earlier model.*another --out/s);
  assert.equal(readFileSync(join(dir, "results.json"), "utf8"), text);
});

test("a case that fails gives no figure and ends its study, and the next still runs", async () => {
  const results = { calibration: COSTS, runs: [] };
  const [hopeless, sound] = [3, 0].map((failed) => small("pbft", { replicas: 4, failed }));
  const studies = [fixedStudy([hopeless, { ...sound, seed: 2 }]), fixedStudy([sound])];
  const listener = { started() {}, ended() {}, finished: (one) => results.runs.push(one) };
  await runStudies(studies, results, 1, listener);
  assert.deepEqual(
    results.runs.map(({ status }) => status),
    ["failed", "simulated"],
  );
  assert.match(results.runs[0].reason, /no answer/);
});
