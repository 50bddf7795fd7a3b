import assert from "node:assert/strict";
import { test } from "node:test";
import { commandsPerSecond, outageMs } from "../../dist/tools/lab/measure.js";

const answersAt = (...times) =>
  times.map((answeredMs) => ({ client: 0, pausedMs: 150, sentMs: answeredMs - 100, answeredMs }));

test("an outage is the longest gap after the kill, also one that lasts to the end", () => {
  assert.equal(outageMs(answersAt(100, 1010, 1210, 1390), 1000, 1400), 200);
  assert.equal(outageMs(answersAt(1010, 1100), 1000, 1400), 300);
});

test("a client's pauses count against its rate", () => {
  assert.equal(commandsPerSecond(answersAt(250, 500), 10), 40);
});
