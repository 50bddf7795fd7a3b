// Long links, and replicas that are further away than the rest.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { assertCounted, events } from "./scenarios/story.js";
import { steadyCluster } from "./support/service.js";

const FAR = 4;

/** Five replicas, 100 ms apart. Each has a client beside it, and `extraMs` adds to one's round trips. */
function latencyBeside(protocol, extraMs) {
  const sim = steadyCluster(protocol, { replicas: 5 });
  const homes = new Map(sim.ids.map((id) => [id, id]));
  sim.links.paths = (from, to) => {
    const ends = [homes.get(from), homes.get(to)];
    if (ends[0] === ends[1]) return { latencyMs: 0.25 };
    return { latencyMs: 50 + (ends.includes(FAR) ? extraMs / 2 : 0) };
  };
  let times = [];
  for (const home of sim.ids) {
    const client = sim.client({ home });
    homes.set(client.address, home);
    const turn = () => {
      const startMs = sim.nowMs;
      client.put(`k${home}`, "v").onEnd = () => {
        if (home !== FAR) times.push(sim.nowMs - startMs);
        sim.scheduler.after(sim.random.between(0, 100), turn);
      };
    };
    turn();
  }
  sim.run(1500);
  times = [];
  sim.run(2500);
  assert.deepEqual(sim.viewChanges, []);
  return times.reduce((sum, ms) => sum + ms) / times.length;
}

describe("a far owner adds at most a tenth to the latency of the others' clients", () => {
  for (const protocol of ["destiny", "dqpbft"]) {
    test(protocol, () => {
      const usualMs = latencyBeside(protocol, 0);
      const ms = latencyBeside(protocol, 250);
      assert.ok(ms < 1.1 * usualMs, `${ms} ms for ${usualMs}`);
    });
  }
});

test("the primary waits with the slot of an owner that is far, but not late enough to lose its credit", () => {
  const sim = steadyCluster("destiny", { replicas: 5 });
  sim.links.paths = (from, to) => ({ latencyMs: from === FAR || to === FAR ? 70 : 50 });
  const seen = events(sim, ({ kind }, replica) => {
    return kind === "proposed" && (replica === 0 || replica === 1 || replica === FAR);
  });
  const orderedAfterMs = (home) => {
    const client = sim.client({ home });
    for (let i = 0; i < 3; i++) sim.finish(client.incr("n"));
    const [slot, order] = seen.slice(-2);
    assert.deepEqual([slot.instance, order.instance], [home, sim.ordering]);
    return order.atMs - slot.atMs;
  };
  // The header takes 50 or 70 ms to come, and the far owner's commits take 40 ms longer.
  assert.ok(orderedAfterMs(1) < 60);
  const farMs = orderedAfterMs(FAR);
  assert.ok(farMs > 105 && farMs < 120, `${farMs} ms`);
  assert.equal(sim.counts.of("credit-withheld"), 0);
});

describe("a deep pipeline", () => {
  const deep = {
    roundTripMs: 200,
    rules: { pipelineDepth: 48, window: 192, checkpointInterval: 48 },
    tuning: { batchCommands: 1 },
  };

  /** Each call is a request, and so a batch, of its own. */
  function burst(sim) {
    const clients = Array.from({ length: 30 }, () => sim.client({ home: 0 }));
    const first = clients.map((client) => client.put("k", "v"));
    sim.until("every session is open", () => first.every(({ done }) => done));
    const proposals = events(sim, ({ kind }) => kind === "proposed");
    return { proposals, calls: clients.map((client) => client.incr("n")) };
  }

  test("is filled within a commit's time, but not all at once", () => {
    const sim = steadyCluster("linear-hybster", deep);
    const { proposals, calls } = burst(sim);
    sim.until("all are answered", () => calls.every(({ done }) => done));
    const spanMs = proposals[29].atMs - proposals[0].atMs;
    assert.ok(spanMs > 60 && spanMs < 150, `${spanMs} ms`);
  });

  test("is signed again by a leader that restarts with it full", () => {
    const sim = steadyCluster("linear-hybster", deep);
    const { proposals, calls } = burst(sim);
    sim.until("all are proposed", () => proposals.length >= 30);
    sim.run(20);
    sim.kill(0);
    sim.start(0);
    sim.until("all are answered", () => calls.every(({ done }) => done));
    assertCounted(sim, calls);
  });
});

test("replicas know their round trips as soon as they have greeted each other", () => {
  const sim = steadyCluster("destiny", {
    replicas: 19,
    roundTripMs: 40,
    tuning: { timeoutMs: 4000 },
  });
  // One tick, of the five in which each peer gets a heartbeat.
  sim.run(200);
  for (const id of sim.ids) assert.ok(sim.probe(id).tripMs >= 40, `${sim.probe(id).tripMs} ms`);
});
