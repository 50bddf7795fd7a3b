// Version 1 clusters must compute the blocks of release 1682921 for ever. A failure here is a
// fault of the checkout: their logs are never recorded from anything but the release. Those of
// version 2 are recorded again only for a change of its rules that is meant.
import assert from "node:assert/strict";
import { test } from "node:test";
import { CHECKOUT, loadBuild } from "./build.js";
import { logNames, readLog } from "./fixtures.js";
import { verifyRestore } from "./restore.js";
import { SCENARIOS } from "./scenarios/index.js";
import { verify } from "./verify.js";

const build = await loadBuild(CHECKOUT);

for (const name of logNames()) {
  test(`the golden log "${name}" gives the recorded blocks`, () => verify(build, name));
  test(`so does "${name}" with a pool`, () => verify({ ...build, pooled: true }, name));
}

test("a restore seeds a new cluster with the release's rows", () => verifyRestore(build));

test("every scenario has its golden log", () => {
  assert.deepEqual(logNames(), Object.keys(SCENARIOS).sort());
});

test("a replay that stops one block short does not pass", () => {
  const log = readLog("protocol-hybster");
  log.records.splice(-2);
  assert.throws(() => verify(build, "protocol-hybster", log), /as recorded: block \d+/);
});
