// An injected fault that did not fire fails its test, and no test can go round that.
import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { test } from "node:test";
import { fileURLToPath } from "node:url";

const TESTS = new URL("..", import.meta.url);
const STORIES = "sim/support/misfires.js";
const read = (path) => readFileSync(new URL(path, TESTS), "utf8");

test("each kind of fault fails the story in which it stays silent, and names its line", () => {
  const { stdout, status } = spawnSync(
    process.execPath,
    ["--test-reporter=tap", fileURLToPath(new URL(STORIES, TESTS))],
    { encoding: "utf8", env: { ...process.env, NODE_TEST_CONTEXT: undefined } },
  );
  assert.equal(status, 1);
  const faults = read(STORIES)
    .split("\n")
    .map((text, i) => ({ name: /^ {2}(\w+): \(\{/.exec(text)?.[1], line: i + 1 }))
    .filter(({ name }) => name);
  const reports = stdout.split("# Subtest: ").filter((text) => /^(firing|silent) /.test(text));
  assert.ok(faults.length > 0 && reports.length === 2 * faults.length, stdout);

  const reportOf = (title) => reports.find((text) => text.startsWith(`${title}\n`));
  for (const { name, line } of faults) {
    assert.match(reportOf(`firing ${name}`), /^ *ok /m);
    assert.match(reportOf(`silent ${name}`), /^ *not ok /m);
    assert.match(
      reportOf(`silent ${name}`),
      RegExp(`Never fired: .*, at test/${STORIES}:${line} `),
    );
  }
});

/** What no test may contain, what to use in its place, and the one file that has to. */
const BYPASSES = [
  [
    /\bsimulate\b[^;]*sim\/simulation\.js|new Simulation\(/,
    "test/support/simulate.js",
    "support/simulate.js",
  ],
  [/\.post\.intercept\(|\.links\.(cut|slow)\(/, "the verbs of the simulation"],
  [/\bcore\??\.parts\b|\["parts"\]|\bcore: \{ parts\b/, "sim.probe"],
];

test("no test injects a fault, or reaches into a core, where nothing would notice a miss", () => {
  const found = [];
  for (const path of readdirSync(TESTS, { recursive: true })) {
    if (!path.endsWith(".js")) continue;
    const text = read(path);
    for (const [pattern, instead, exempt] of BYPASSES) {
      if (path !== exempt && pattern.test(text)) found.push(`${path}: use ${instead}`);
    }
    if (/\bt\.mock\.method\(/.test(text) && !/(faults|simulate|story)\.js"/.test(text)) {
      found.push(`${path}: import test/support/faults.js`);
    }
  }
  assert.deepEqual(found, []);
});
