/** The budgets of a key as a real client meets them. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { simulate } from "../support/simulate.js";

/** A command is a number of reads, which cost 4 each. `onCommand` hears of each. */
function cluster(options, onCommand = () => {}) {
  function execute(command, { store }) {
    onCommand();
    for (let i = Number(String(command)); i > 0; i--) store.get("row");
    return new Uint8Array(0);
  }
  const sim = simulate({ replicas: 3, app: { name: "reads", version: 1, execute }, ...options });
  sim.run(500);
  return sim;
}

for (const protocol of ["destiny", "linear-hybster"]) {
  test(`${protocol}: calls past a key's budget wait, and then run on an idle cluster`, () => {
    const sim = cluster({ protocol });
    const client = sim.client();
    const order = [];
    sim.listen((id, event) => id === 0 && event.kind === "request" && order.push(event));
    const calls = ["100000", "1", "1"].map((reads) => client.submit(Buffer.from(reads)));
    for (const call of calls) sim.finish(call, 1000);
    assert.ok(calls.every(({ answer }) => answer?.failed === false));
    const [dear, rest] = order.filter(({ fresh }) => fresh);
    assert.deepEqual([dear.results.length, rest.results.length], [1, 2]);
    assert.ok(rest.height >= dear.height + 3);
  });
}

for (const version of [1, 2]) {
  test(`version ${version}: other events come in between the commands of a dear request`, () => {
    const turns = new Set();
    let step = 0;
    const sim = cluster({ protocol: "destiny", version }, () => turns.add(step));
    const client = sim.client();
    const calls = Array.from({ length: 8 }, () => client.submit(Buffer.from("5000")));
    sim.until("all have run", () => (step++, calls.every(({ done }) => done)));
    assert.ok(turns.size >= 2 * calls.length, `${turns.size} turns`);
  });
}
