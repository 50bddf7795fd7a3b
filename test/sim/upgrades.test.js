// A block is only ever computed by the code that first ran it, and no height is signed twice.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { History } from "../../dist/core/history/history.js";
import { Upgrade } from "../../dist/core/history/upgrade.js";
import { checkOutcome } from "../../dist/tools/sim/checkers/outcome.js";
import { drawPlan } from "../../dist/tools/sim/plan.js";
import { runSeed } from "../../dist/tools/sim/run-seed.js";
import {
  cluster,
  events,
  Load,
  story,
  takeSnapshot,
  TIMEOUT_MS,
  untilSent,
} from "./scenarios/story.js";
import {
  EDITED,
  failures,
  FIRST,
  heightOf,
  LAZY,
  level,
  packed,
  SECOND,
  startWith,
  stop,
  used,
} from "./support/upgrading.js";

story("all stop cleanly under load, and the new version runs only new blocks", (protocol) => {
  for (const [seed, latencyMs] of [1, 1, 1, 150].entries()) {
    const sim = cluster(protocol, { ...LAZY, seed, paths: () => ({ latencyMs }) });
    const load = new Load(sim, { homes: sim.ids, pauseMs: 1 });
    const before = events(sim, ({ kind }) => kind === "block");
    load.progress();
    sim.run(sim.random.between(0, 20 * latencyMs));
    stop(sim, ...sim.ids);
    const last = Math.max(...before.map(({ height }) => height));

    const after = events(sim, ({ kind }) => kind === "block");
    startWith(sim, SECOND, ...sim.ids);
    load.progress("the new version serves", 30 * TIMEOUT_MS);
    load.check();
    assert.equal(Math.min(...after.map(({ height }) => height)), last + 1);
  }
});

for (const protocol of ["destiny", "dqpbft"]) {
  describe(protocol, () => {
    test("a replica that was away, and one that rejoins later, take a snapshot of the old blocks", () => {
      const { sim, client } = used(protocol);
      sim.kill(2);
      sim.finish(client.incr("n"));
      const others = sim.ids.filter((id) => id !== 2);
      const last = level(sim, others);
      stop(sim, ...others);

      const blocks = events(sim, ({ kind }) => kind === "block");
      startWith(sim, SECOND, ...others);
      sim.run(TIMEOUT_MS);
      assert.deepEqual(sim.host(0).core.upgradeWait(), {
        awaits: "peers",
        replicas: [2],
        height: last,
      });
      sim.finish(client.incr("n"));
      startWith(sim, SECOND, 2);
      level(sim);
      sim.wipe(1);
      sim.start(1);
      checkOutcome(sim, sim.ids);
      assert.equal(Math.min(...blocks.map(({ height }) => height)), last + 1);
    });

    test("after a kill of all the upgrade is refused, and works once they have stopped cleanly", () => {
      const { sim, client, last } = used(protocol);
      sim.kill(...sim.ids);
      startWith(sim, SECOND, ...sim.ids);
      const call = client.incr("n");
      sim.until("all refuse", () => failures(sim).every(Boolean));
      for (const { why, facts } of failures(sim))
        assert.deepEqual([why, facts.height], ["unsafe", last]);
      assert.equal(call.done, false);

      startWith(sim, FIRST, ...sim.ids);
      assert.equal(sim.finish(call), "4");
      stop(sim, ...sim.ids);
      startWith(sim, SECOND, ...sim.ids);
      assert.equal(sim.finish(client.incr("n")), "5");
      checkOutcome(sim, sim.ids);
    });
  });
}

test("a replica that missed a version runs none of its blocks when the others come back", () => {
  const { sim, client } = used("destiny");
  stop(sim, ...sim.ids);
  startWith(sim, SECOND, 0, 1);
  for (let i = 0; i < 3; i++) sim.finish(client.incr("n"));
  stop(sim, 0, 1);
  // Their log reaches it long before their snapshot does.
  for (const id of [0, 1]) sim.host(id).extraSyncMs = 100;
  startWith(sim, FIRST, ...sim.ids);
  sim.finish(client.incr("n"));
  checkOutcome(sim, sim.ids);
});

test("replicas whose state came only by a snapshot take part in an upgrade", () => {
  const { sim, client } = used("destiny");
  takeSnapshot(sim, client);
  sim.run(4 * TIMEOUT_MS);
  for (const id of sim.ids) {
    sim.wipe(id);
    sim.start(id);
    sim.run(8 * TIMEOUT_MS);
  }
  stop(sim, ...sim.ids);
  startWith(sim, SECOND, ...sim.ids);
  sim.finish(client.incr("n"));
  assert.equal(sim.counts.toJSON().upgraded, 3);
});

test("replicas that have lost their disks do not take the survivor's log for the new code", () => {
  const { sim } = used("destiny");
  stop(sim, ...sim.ids);
  for (const id of [1, 2]) sim.wipe(id);
  startWith(sim, SECOND, ...sim.ids);
  sim.run(15 * TIMEOUT_MS);
  assert.equal(sim.host(0).failure?.why, "unsafe");
  assert.deepEqual([heightOf(sim, 1), heightOf(sim, 2)], [0, 0]);
});

test("a replica that stops waits for the vote of a peer with a slow disk", () => {
  const { sim, client, last } = used("linear-hybster", { replicas: 5 });
  sim.kill(3, 4);
  // Only the stop decides how long they wait.
  sim.drop(({ kind }) => kind === "wishes");
  sim.host(2).extraSyncMs = 800;
  const blocks = events(sim, ({ kind }) => kind === "block");
  client.incr("n");
  untilSent(sim, "replica 1 votes", ({ from, kind }) => from === 1 && kind === "commitSig");
  stop(sim, 0, 1, 2);
  assert.deepEqual(
    blocks.map(({ height }) => height),
    [last + 1, last + 1, last + 1],
  );
});

test("replicas that are stopped just after a start still run the block that they voted for", () => {
  const { sim, client, last } = used("pbft");
  const release = sim.drop(({ kind }) => /^commit/.test(kind));
  client.incr("n");
  sim.run(TIMEOUT_MS / 10);
  sim.kill(...sim.ids);
  release();
  sim.start(...sim.ids);
  sim.until("all are up", () => sim.ids.every((id) => sim.host(id).core));
  const blocks = events(sim, ({ kind, height }) => kind === "block" && height > last);
  stop(sim, ...sim.ids);
  assert.ok(blocks.length >= 3, `${blocks.length} ran it, which is no quorum`);
});

test("a replica that ran further than the others agreed, while it was away, is told so", () => {
  const { sim, client, last } = used("pbft");
  const release = sim.drop(({ to, kind }) => to !== 3 && /^commit/.test(kind));
  client.incr("n");
  sim.until("replica 3 alone runs a block", () => heightOf(sim, 3) > last);
  stop(sim, ...sim.ids);
  release();
  startWith(sim, SECOND, 0, 1, 2);
  sim.finish(client.incr("n"));

  const blocks = events(sim, ({ kind }, replica) => kind === "block" && replica === 3);
  startWith(sim, SECOND, 3);
  sim.until("it refuses", () => sim.host(3).failure);
  assert.equal(sim.host(3).failure.why, "overtaken");
  assert.deepEqual(blocks, []);
});

describe("an upgrade when only the first block has been voted for", () => {
  /** Stops all once only `runners` have learnt that it is committed. */
  function stoppedInFirstBlock(runners) {
    const sim = cluster("pbft", LAZY);
    const release = sim.drop(({ to, kind }) => !runners.includes(to) && /^commit/.test(kind));
    const call = sim.client().incr("n");
    sim.run(TIMEOUT_MS / 2);
    stop(sim, ...sim.ids);
    release();
    return { sim, call, blocks: events(sim, ({ kind }) => kind === "block") };
  }

  test("waits for a late replica that alone ran it, so that all can go back", () => {
    const { sim, call, blocks } = stoppedInFirstBlock([3]);
    startWith(sim, SECOND, 0, 1, 2);
    sim.run(2 * TIMEOUT_MS);
    startWith(sim, SECOND, 3);
    sim.until("it refuses", () => sim.host(3).failure);
    assert.equal(sim.host(3).failure.why, "unsafe");
    assert.deepEqual(blocks, []);

    stop(sim, 0, 1, 2);
    startWith(sim, FIRST, ...sim.ids);
    assert.equal(sim.finish(call), "1");
    checkOutcome(sim, sim.ids);
  });

  test("goes on if nobody ran it, also with a replica away", () => {
    const { sim, call } = stoppedInFirstBlock([]);
    startWith(sim, SECOND, 0, 1, 2);
    assert.equal(sim.finish(call, 20 * TIMEOUT_MS), "1");
  });
});

test("a replica that is started with another version by mistake can go back", () => {
  const { sim, client } = used("destiny");
  sim.kill(2);
  startWith(sim, SECOND, 2);
  sim.finish(client.incr("n"));
  sim.run(10 * TIMEOUT_MS);
  startWith(sim, FIRST, 2);
  checkOutcome(sim, sim.ids);
  assert.equal(sim.counts.toJSON().upgraded, undefined);
});

test("another pack under one version is an upgrade, and so is packing in a version 2 cluster", () => {
  const { sim, client } = used("destiny");
  const blocks = events(sim, ({ kind }) => kind === "block");
  sim.finish(client.incr("n"));
  const upgrades = events(sim, ({ kind }, replica) => kind === "upgraded" && replica === 0);
  for (const app of [packed(FIRST, "a"), packed(EDITED, "b"), FIRST]) {
    stop(sim, ...sim.ids);
    const last = Math.max(...blocks.map(({ height }) => height));
    startWith(sim, app, ...sim.ids);
    sim.finish(client.incr("n"));
    assert.equal(upgrades.pop().height, last);
  }
});

test("in a version 1 cluster replicas take up a pack one at a time, and remember it", () => {
  const { sim, client } = used("destiny", { version: 1 });
  for (const id of sim.ids) {
    stop(sim, id);
    startWith(sim, packed(FIRST, "a"), id);
    sim.finish(client.incr("n"), 3 * TIMEOUT_MS);
    level(sim);
  }
  assert.equal(sim.counts.toJSON().upgraded, undefined);
  sim.finish(client.incr("n"));
  sim.kill(...sim.ids);
  startWith(sim, packed(EDITED, "b"), ...sim.ids);
  sim.until("all refuse", () => failures(sim).every((failure) => failure?.why === "unsafe"));
});

describe("code that changes without a new version", () => {
  /** Cuts the power as a share on a new block leaves replica 1, and starts it with other code. */
  function editAfterShare(sim, client, last) {
    client.incr("n");
    untilSent(sim, "a share leaves", ({ from, kind, message }) => {
      return from === 1 && kind === "execSig" && message.body.value.height > last;
    });
    sim.powerOff([1]);
    sim.monitor.disown(1);
    startWith(sim, EDITED, 1);
    sim.until("it stops", () => sim.host(1).failure, 5 * TIMEOUT_MS);
    return sim.host(1).failure;
  }

  test("stops at the first block that it has signed, and the earlier code goes on", () => {
    // Nothing but the share has the block's record synced.
    const { sim, client, last } = used("destiny", { log: { lazyMs: 1e7 }, syncMsMax: 20 });
    stop(sim, 1);
    sim.start(1);
    sim.run(TIMEOUT_MS);
    const { name, height } = editAfterShare(sim, client, last);
    assert.deepEqual([name, height], ["ReplayError", last + 1]);
    startWith(sim, FIRST, 1);
    checkOutcome(sim, sim.ids);
  });

  test("is found also when the log was compacted since", () => {
    const { sim, last } = used("destiny", { log: { segmentBytes: 200 } });
    sim.probe(1).compact();
    sim.run(5 * TIMEOUT_MS);
    sim.powerOff([1]);
    const blocks = events(sim, ({ kind }, replica) => kind === "block" && replica === 1);
    startWith(sim, EDITED, 1);
    sim.until("it is back", () => sim.host(1).core && heightOf(sim, 1) === last);
    assert.deepEqual(blocks, []);
  });
});

test("a replica that has lost its data signs none of the blocks that it catches up on", () => {
  const { sim, client, last } = used("destiny");
  sim.wipe(2);
  const shares = sim.record(({ from, kind }) => from === 2 && kind === "execSig");
  sim.start(2);
  level(sim);
  sim.post.send(0, 2, { body: { $case: "execAsk", value: { height: last } } });
  sim.run(TIMEOUT_MS);
  sim.kill(1);
  sim.finish(client.incr("n"));
  assert.deepEqual(
    shares.map(({ message }) => message.body.value.height > last),
    shares.map(() => true),
  );
  assert.ok(shares.length > 0);
});

describe("seeds with upgrades", () => {
  function* cases(protocol, replicas, count, firstSeed = 1) {
    for (let seed = firstSeed; count > 0; seed++) {
      if (drawPlan({ protocol, replicas, seed }).upgrades === 0) continue;
      count--;
      yield { protocol, replicas, seed };
    }
  }
  /** Seeds change their meaning with the code. Begin at one that is known to catch the bug. */
  const isCaught = (count, firstSeed) =>
    [...cases("destiny", 3, count, firstSeed)].some(
      (which) => runSeed(which).violation?.checker === "receipt-contradicted",
    );

  test("pass", () => {
    const stoppedAsTheyStart = { protocol: "pbft", replicas: 7, seed: 1145 };
    const cutOffInFirstBlocks = { protocol: "sbft", replicas: 7, seed: 1245 };
    const drawn = [...cases("destiny", 3, 4), ...cases("dqpbft", 4, 2)];
    for (const which of [...drawn, stoppedAsTheyStart, cutOffInFirstBlocks]) {
      const { violation, counts } = runSeed(which);
      assert.equal(violation, undefined, `seed ${which.seed} of ${which.protocol}`);
      assert.ok(counts.upgrade > 0);
    }
  });

  test("catch replicas that run any block with whatever code they are given", (t) => {
    t.mock.method(History.prototype, "restore", () => {});
    assert.ok(isCaught(4));
  });

  test("catch replicas that run the blocks before the certificate themselves", (t) => {
    t.mock.getter(Upgrade.prototype, "mayRun", function () {
      return this.phase === "running";
    });
    assert.ok(isCaught(100, 126));
  });
});

test("the checker finds a height signed twice", () => {
  const sim = cluster("pbft", { replicas: 7 });
  for (const byte of [1, 2]) {
    const digest = new Uint8Array(32).fill(byte);
    const value = { height: 5, resultsRoot: digest, digest, signature: digest };
    sim.monitor.sent(3, { body: { $case: "execSig", value } });
  }
  assert.equal(sim.monitor.violation.checker, "signed-twice");
});
