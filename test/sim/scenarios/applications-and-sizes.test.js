// Mismatched replicas, name look-ups and certificates concern only the host, and are tested there.
import assert from "node:assert/strict";
import { kvApp } from "../../../dist/apps/kv/app.js";
import { DEFAULT_RULES } from "../../../dist/formats/cluster/configuration.js";
import { conflictIn } from "../../../dist/formats/cluster/settings.js";
import { replicasMin, usesSigner } from "../../../dist/formats/protocols.js";
import { storedRows } from "../../../dist/tools/sim/checkers/stored-state.js";
import {
  assertCounted,
  assertVotes,
  cluster,
  events,
  Load,
  messagesIn,
  story,
  TIMEOUT_MS,
} from "./story.js";

/** Starts a replica that is down with another build of the key-value store. */
function install(sim, id, execute) {
  const host = sim.host(id);
  host.config = { ...host.config, app: { ...kvApp, execute } };
  sim.start(id);
}

story("idling writes nothing, and short sessions level the state and the disk off", (protocol) => {
  const rules = { sessionsPerKey: 4, snapshotLogBytes: 16_000, checkpointInterval: 4 };
  const sim = cluster(protocol, { rules, log: { segmentBytes: 3000 } });
  const { disk } = sim.host(1);
  const diskBytes = () => [...disk.files().values()].reduce((sum, size) => sum + size, 0);
  const calls = [];
  const sessions = (count) => {
    let bytesMax = 0;
    for (let i = 0; i < count; i += 4) {
      calls.push(...[0, 0, 0, 0].map((home) => sim.client({ home }).incr("n")));
      sim.until("they end", () => calls.every(({ done }) => done));
      sim.run(TIMEOUT_MS / 2);
      bytesMax = Math.max(bytesMax, diskBytes());
    }
    sim.run(3 * TIMEOUT_MS);
    return { rows: storedRows(sim.host(1)).size, bytesMax };
  };
  const first = sessions(24);
  const files = disk.files();
  sim.run(20 * TIMEOUT_MS);
  assert.deepEqual(disk.files(), files);

  const later = sessions(48);
  assert.equal(later.rows, first.rows);
  assert.ok(later.bytesMax < 1.5 * first.bytesMax, `${first.bytesMax}, then ${later.bytesMax}`);
  assert.ok(sim.counts.of("session-evicted") >= 68);
  assertCounted(sim, calls);
});

story("a command that takes three timeouts slows the cluster, and leaves no storm", (protocol) => {
  const sim = cluster(protocol);
  const slowed = new Set();
  for (const id of sim.ids) {
    sim.kill(id);
    install(sim, id, (command, context) => {
      if (context.sequence === 3 && !slowed.has(id)) {
        // A synchronous application holds up its whole process. No two machines are equally fast.
        slowed.add(id);
        sim.pause(id);
        sim.scheduler.after((3 + id / 2) * TIMEOUT_MS, () => sim.resume(id));
      }
      return kvApp.execute(command, context);
    });
  }
  sim.run(3 * TIMEOUT_MS);
  const idleMessages = messagesIn(sim, 2 * TIMEOUT_MS);
  const load = new Load(sim, { pauseMs: 700 });
  sim.until("every replica is slowed", () => slowed.size === sim.replicas);
  sim.run(3 * TIMEOUT_MS);
  load.progress();
  sim.run(3 * TIMEOUT_MS);

  const wishes = events(sim, ({ step }) => step === "wish");
  for (let round = 0; round < 3; round++) load.progress("the usual speed", TIMEOUT_MS);
  load.check();
  sim.run(3 * TIMEOUT_MS);
  assert.ok(messagesIn(sim, 2 * TIMEOUT_MS) <= 1.1 * idleMessages);
  assert.deepEqual(wishes, []);
});

story("a replica whose application differs stops, names the height, and rejoins", (protocol) => {
  const flaws = {
    random: (sim, { store }) => store.put("noise", sim.random.bytes(8)),
    throwing: () => assert.fail("a bug on one machine"),
  };
  // The primary collects proofs, while a follower has to be shown one.
  for (const [id, flaw] of [flaws.random, flaws.throwing].entries()) {
    const sim = cluster(protocol);
    let flawedHeight;
    sim.monitor.disown(id);
    sim.kill(id);
    install(sim, id, (command, context) => {
      if (context.sequence === 2) {
        flawedHeight = context.height;
        flaw(sim, context);
      }
      return kvApp.execute(command, context);
    });
    const load = new Load(sim, { homes: [0], pauseMs: 700 });
    const host = sim.host(id);
    sim.until("it stops", () => host.failure !== undefined);
    assert.equal(host.failure.name, "DivergenceError");
    assert.match(host.failure.message, new RegExp(`at height ${flawedHeight}\\b`));
    load.progress("the others go on");

    sim.wipe(id);
    install(sim, id, kvApp.execute);
    sim.until("it rejoins", () => sim.counts.of("rejoined") > 0);
    assertVotes(sim, id, load);
    load.check();
  }
});

story("no half of a cluster above the least size commits alone", (protocol) => {
  for (const replicas of usesSigner(protocol) ? [4] : [5, 6]) {
    const sim = cluster(protocol, { replicas });
    const clients = [0, replicas - 1].map((home) => sim.client({ home }));
    const calls = clients.map((client) => client.incr("n"));
    for (const call of calls) sim.finish(call);
    sim.run(100);

    // The first half has the primary, and of five replicas it has 2f + 1.
    const middle = Math.ceil(replicas / 2);
    const first = [...sim.ids.slice(0, middle), clients[0].address];
    const second = [...sim.ids.slice(middle), clients[1].address];
    sim.cut(first, second);
    sim.cut(second, first);
    const commits = events(sim, ({ kind }) => kind === "committed");
    calls.push(...clients.map((client) => client.incr("n")));
    sim.run(6 * TIMEOUT_MS);
    assert.ok(sim.counts.of("wish") > 0);
    assert.deepEqual(commits, []);
    sim.heal();
    assertCounted(sim, calls);
  }
  const least = replicasMin(protocol);
  assert.match(conflictIn(protocol, least - 1, DEFAULT_RULES), new RegExp(`${least}`));
});
