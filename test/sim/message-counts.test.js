import assert from "node:assert/strict";
import { test } from "node:test";
import { countMessages } from "../../benchmarks/messages/count.js";
import { cluster } from "./scenarios/story.js";

test("Destiny's messages per batch grow linearly, near the paper's 7N", (t) => {
  const perPeer = [3, 19, 49].map((replicas) => {
    const { batches, perBatch } = countMessages({ protocol: "destiny", replicas, rounds: 2 });
    t.diagnostic(`N = ${replicas}: ${perBatch} messages per batch, simulated`);
    assert.equal(batches, 2);
    assert.ok(
      Math.abs(perBatch / (7 * (replicas - 1)) - 1) < 0.1,
      `${perBatch} at N = ${replicas}`,
    );
    return perBatch / (replicas - 1);
  });
  assert.equal(new Set(perPeer).size, 1, `messages per peer: ${perPeer}`);
});

test("the same count finds PBFT's messages to grow with N²", () => {
  const { perBatch } = countMessages({ protocol: "pbft", replicas: 19, rounds: 1 });
  assert.ok(Math.abs(perBatch / (19 + 2 * 19 ** 2) - 1) < 0.1, `${perBatch}`);
});

for (const replicas of [3, 19]) {
  test(`the O-Prepare leaves before the D-Commit at N = ${replicas}`, () => {
    const sim = cluster("destiny", { replicas });
    const coordinator = 2;
    const client = sim.client({ home: coordinator });
    sim.finish(client.incr("n"));
    sim.run(100);

    const sent = sim.record(({ instance }) => instance !== undefined);
    sim.finish(client.incr("n"));
    const leftMs = (instance, kind) =>
      sent.find((envelope) => envelope.instance === instance && envelope.kind === kind).sentMs;
    const dPrepare = leftMs(coordinator, "prepare");
    const oPrepare = leftMs(sim.ordering, "prepare");
    const dCommit = leftMs(coordinator, "certificate");
    assert.ok(dPrepare < oPrepare && oPrepare < dCommit, `${[dPrepare, oPrepare, dCommit]}`);
  });
}
