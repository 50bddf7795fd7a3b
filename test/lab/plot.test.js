import assert from "node:assert/strict";
import { test } from "node:test";
import { linearAxis, logAxis } from "../../dist/tools/lab/report/axes.js";
import { renderPlot } from "../../dist/tools/lab/report/plot.js";

test("a linear axis runs from 0 to a round number, in round steps", () => {
  const ticksUpTo = (high) => linearAxis([high], [100, 0]).ticks;
  assert.deepEqual(ticksUpTo(0.3), [0, 0.2, 0.4, 0.6, 0.8, 1]);
  assert.deepEqual(ticksUpTo(15), [0, 5, 10, 15, 20]);
  assert.deepEqual(ticksUpTo(70_500), [0, 20_000, 40_000, 60_000, 80_000]);
  assert.equal(linearAxis([8], [100, 0]).place(2), 75);
});

test("a logarithmic axis draws a zero on its lowest tick", () => {
  const { place, ticks } = logAxis([1.5, 70], [100, 0]);
  assert.deepEqual(ticks, [1, 2, 5, 10, 20, 50, 100]);
  assert.deepEqual([0, 1, 10, 100].map(place).map(Math.round), [100, 100, 50, 0]);
});

test("a line has a gap where a case was not run", () => {
  const points = [0, undefined, 2, 4].map((value, at) => [at, value]);
  const svg = renderPlot({
    title: "",
    x: { label: "", ticks: [0, 3] },
    y: { label: "" },
    series: [{ protocol: "destiny", points }],
  });
  assert.ok(svg.includes('d="M76,294ZM272,164L370,34"'), svg);
});
