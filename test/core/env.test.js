// No part of the core can let out what its journal might forget.
import assert from "node:assert/strict";
import { test } from "node:test";
import { standIn } from "./support/env.js";

test("persistThen sends nothing before the sync, and then sends in order and wakes the core", () => {
  const host = standIn();
  const sent = [];
  for (const name of ["first", "second"]) {
    host.env.persistThen(
      () => true,
      () => sent.push([name, host.wakes]),
    );
  }
  assert.deepEqual([sent, host.wakes], [[], 0]);
  host.flush();
  assert.deepEqual(sent, [
    ["first", 0],
    ["second", 1],
  ]);
  assert.equal(host.wakes, 2);
});

test("persistThen drops what went stale during the sync, and still wakes the core", () => {
  const host = standIn();
  let view = 0;
  host.env.persistThen(
    () => view === 0,
    () => assert.fail("a vote of the old view left"),
  );
  view = 1;
  host.flush();
  assert.equal(host.wakes, 1);
});

function withSigner() {
  const asked = [];
  const note =
    (name) =>
    (...args) =>
      asked.push([name, ...args]);
  const signer = { share: note("share"), continue: note("continue"), observe: note("observe") };
  return { asked, ...standIn({ protocol: "hybster", signer }) };
}

test("ThreshSign's counters move only once the journal is durable, in the order of asking", () => {
  const { env, asked, flush } = withSigner();
  const done = () => {};
  env.signer.share("vote", true, done);
  env.signer.continue("promise", done);
  assert.deepEqual(asked, []);
  flush();
  assert.deepEqual(
    asked.map((call) => call.slice(0, -1)),
    [
      ["share", "vote", true],
      ["continue", "promise"],
    ],
  );
});

test("showing ThreshSign an echo signs nothing, and so waits for no sync", () => {
  const { env, asked } = withSigner();
  const done = () => {};
  env.signer.observe("vote", "echo", done);
  assert.deepEqual(asked, [["observe", "vote", "echo", done]]);
});
