import assert from "node:assert/strict";
import { test } from "node:test";
import { Calls } from "../../dist/client/calls.js";

function queueOf(deadlinesMs) {
  const [calls, ended] = [new Calls(Infinity), []];
  const all = deadlinesMs.map((deadlineMs) => {
    return { command: Uint8Array.of(1), deadlineMs, done: () => ended.push(deadlineMs) };
  });
  for (const call of all) calls.add(call);
  return { calls, all, ended };
}

test("a waiting call times out by its own deadline, whatever waits before it", () => {
  const { calls, ended } = queueOf([100, 900, 200, Infinity, 500]);
  calls.expire([], 200, "late");
  assert.deepEqual([ended, calls.deadlineMs], [[100, 200], 500]);
  calls.expire([], 900, "late");
  assert.deepEqual([ended, calls.count], [[100, 200, 900, 500], 1]);
});

test("calls time out without a look at the long queue behind them", () => {
  const { calls, all, ended } = queueOf(Array.from({ length: 1000 }, (_, i) => 100 * i));
  Object.defineProperty(all[900], "deadlineMs", { get: () => assert.fail("it was looked at") });
  for (const nowMs of [150, 250]) calls.expire([], nowMs, "late");
  assert.deepEqual([ended, calls.deadlineMs], [[0, 100, 200], 300]);
  assert.deepEqual(calls.take(1), [all[3]]);
});
