import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { describe, test } from "node:test";
import { fileURLToPath } from "node:url";
import { PROTOCOLS, usesSigner } from "../../dist/formats/protocols.js";
import { caseOf, replayCommand } from "../../dist/tools/sim/campaign.js";
import { runSeed } from "../../dist/tools/sim/run-seed.js";

const MAIN = fileURLToPath(new URL("../../dist/cli/main.js", import.meta.url));

function traceOf(which) {
  const lines = [];
  runSeed(which, { trace: (line) => lines.push(line) });
  return lines.join("\n");
}

/** Runs a command line that begins with "destiny". */
function run(line, ...nodeFlags) {
  const args = [...nodeFlags, MAIN, ...line.split(" ").slice(1)];
  return spawnSync(process.execPath, args, { encoding: "utf8", maxBuffer: 2 ** 28 });
}

for (const protocol of Object.keys(PROTOCOLS)) {
  const sizes = usesSigner(protocol) ? [3, 4, 5, 3] : [4, 5, 4, 4];
  const lastSeed = protocol === "destiny" ? 16 : 6;

  test(`${protocol} passes seeds 1 to ${lastSeed}`, () => {
    for (let seed = 1; seed <= lastSeed; seed++) {
      const result = runSeed(caseOf({ protocol, sizes }, seed));
      const { violation, counts } = result;
      assert.ok(!violation, `${violation?.message}\nReplay it with: ${replayCommand(result)}`);
      assert.ok(counts["call-answered"] > 0);
    }
  });
}

for (const [story, replicas, seed, counted] of [
  ["a block begins again after a read of a damaged segment", 3, 3040, "block-abandoned"],
  ["an Assign reads a damaged segment", 3, 4752, "block-abandoned"],
  ["a bit of the index changes", 3, 4724, "index-discarded"],
  ["a slow disk installs a snapshot at the end", 4, 1731, "transfer-finished"],
  ["liars outrun a slow disk after an abandoned upgrade", 7, 2495, "upgrade-abandoned"],
]) {
  test(`no checker is misled when ${story}`, () => {
    const { violation, counts } = runSeed({ protocol: "destiny", replicas, seed });
    assert.equal(violation?.message, undefined);
    assert.ok(counts[counted] > 0, `The seed no longer leads to ${counted}. Find one that does.`);
  });
}

test("one seed run twice gives one trace, and the next seed another", () => {
  for (const protocol of ["dqhybster", "pbft", "dqsbft"]) {
    const trace = traceOf({ protocol, replicas: 4, seed: 5 });
    assert.match(trace, /committed/);
    assert.ok(trace !== traceOf({ protocol, replicas: 4, seed: 6 }));
    assert.ok(trace === traceOf({ protocol, replicas: 4, seed: 5 }), protocol);
  }
});

describe("destiny sim", () => {
  test("counts what it injected, and exits 0 when all seeds pass", () => {
    const { status, stdout } = run("destiny sim --protocol hybster --seeds 1..3 --threads 2");
    assert.equal(status, 0);
    assert.match(stdout, /^Faults injected\n {2}loss +\d+/);
    assert.match(stdout, /Recovery paths taken/);
    assert.match(stdout, /hybster, N = 3: 3 passed, 0 failed/);
  });

  test("a replay in a fresh process gives the very same trace", () => {
    const which = { protocol: "destiny", replicas: 3, seed: 4 };
    const { status, stdout } = run(replayCommand(which));
    assert.equal(status, 0);
    assert.ok(stdout.startsWith(`${traceOf(which)}\nFaults injected`));
  });

  test("exits 1 on a violation, and prints a command that shows it again", () => {
    const bug = `--import=${new URL("support/distrust.js", import.meta.url)}`;
    const failed = run("destiny sim --replicas 3,4 --seeds 1..50 --threads 1", bug);
    assert.equal(failed.status, 1);
    assert.match(failed.stdout, / 1 failed;/);
    const [, verdict, command] = /^(Seed \d+ fails. false-blame.*)\nReplay it with: (.*)$/m.exec(
      failed.stdout,
    );
    const replayed = run(command, bug);
    assert.equal(replayed.status, 1);
    assert.ok(replayed.stdout.includes(verdict));
  });

  test("refuses what it cannot run, and says what it can", () => {
    for (const [flags, advice] of [
      ["--protocol raft", /dqpbft/],
      ["--protocol pbft --replicas 3", /from 4 to/],
      ["--seeds 9..1", /rising range/],
      ["--seeds 1..2 --trace", /one seed/],
    ]) {
      const { status, stderr } = run(`destiny sim ${flags}`);
      assert.notEqual(status, 0);
      assert.match(stderr, advice);
    }
  });
});
