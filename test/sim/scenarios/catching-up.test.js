// The slow state transfer has its story beside the other tests of snapshots.
import assert from "node:assert/strict";
import { assertVotes, cluster, Load, story, TIMEOUT_MS } from "./story.js";

story("peers keep nothing for a paused replica, which later votes again", (protocol) => {
  const rules = { snapshotLogBytes: 16_000, checkpointInterval: 4 };
  const sim = cluster(protocol, { rules, log: { segmentBytes: 3000 } });
  const load = new Load(sim, { pauseMs: 150 });
  load.progress();
  // A real link queues a bounded amount for a peer that does not read, and drops the rest.
  sim.pause(2);
  sim.run(200);
  sim.isolate(2);

  const { chain } = sim.probe(0).handles[sim.ordering];
  const entriesHeld = () => {
    let count = 0;
    while (chain.at(chain.committed - count)) count++;
    return count;
  };
  const goal = sim.report(0).height + 48;
  let heldMax = 0;
  sim.until("48 blocks", () => {
    heldMax = Math.max(heldMax, entriesHeld());
    return chain.committed >= goal;
  });
  assert.ok(heldMax < 32, `${heldMax} entries held`);

  sim.heal();
  sim.resume(2);
  sim.until("it is sent a snapshot", () => sim.counts.of("transfer-finished") > 0);
  assertVotes(sim, 2, load);
  load.check();
});

story("restarting every replica in turn changes nothing", (protocol) => {
  const sim = cluster(protocol, { rules: { snapshotLogBytes: 30_000 } });
  const load = new Load(sim, { pauseMs: 200 });
  const restartEach = (downMs, upMs) => {
    for (const id of sim.ids) {
      sim.kill(id);
      sim.run(downMs);
      sim.start(id);
      sim.until("it starts", () => sim.host(id).core);
      sim.run(upMs);
    }
  };
  restartEach(TIMEOUT_MS / 2, TIMEOUT_MS / 2);
  // The next goes down while this one is still catching up.
  restartEach(TIMEOUT_MS / 2, 10);
  load.check();
  assert.ok(sim.counts.of("entry-fetched") + sim.counts.of("payload-pulled") > 0);

  sim.run(3 * TIMEOUT_MS);
  const states = () => sim.ids.map((id) => [sim.report(id).height, ...sim.report(id).digest]);
  const before = states();
  restartEach(100, TIMEOUT_MS / 2);
  assert.deepEqual(states(), before);
});
