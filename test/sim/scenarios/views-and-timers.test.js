import assert from "node:assert/strict";
import { decode, encode } from "../../../dist/formats/codec.js";
import { Batch } from "../../../dist/formats/generated/entry.js";
import { KIB, PAYLOAD_BYTES_MAX, PEER_FRAME_BYTES_MAX } from "../../../dist/formats/limits.js";
import { usesSigner } from "../../../dist/formats/protocols.js";
import { withoutPayload } from "../../../dist/tools/sim/adversaries/withhold.js";
import {
  assertCounted,
  cluster,
  contentOf,
  events,
  instanceOf,
  isDqbft,
  isProposal,
  isVote,
  Load,
  messagesIn,
  story,
  TIMEOUT_MS,
  untilSent,
} from "./story.js";

/** From the moment that a request reaches the cluster to its answer, with the primary hung. */
function failoverMs(sim, calls) {
  const { primary } = sim.report(0);
  const client = sim.client({ home: (primary + 1) % sim.replicas });
  calls.push(client.incr("n"));
  sim.finish(calls.at(-1));
  sim.pause(primary);
  const startMs = sim.nowMs;
  calls.push(client.incr("n"));
  sim.finish(calls.at(-1));
  sim.resume(primary);
  return sim.nowMs - startMs;
}

story("300 timeouts without a quorum leave no storm and no long timeout", (protocol) => {
  const sim = cluster(protocol);
  const client = sim.client();
  const calls = [client.incr("n")];
  sim.finish(calls[0]);
  const gone = sim.ids.slice(sim.quorum - 1);
  sim.kill(...gone);
  calls.push(client.incr("n"));

  sim.run(100 * TIMEOUT_MS);
  const early = messagesIn(sim, 64 * TIMEOUT_MS);
  sim.run(72 * TIMEOUT_MS);
  const late = messagesIn(sim, 64 * TIMEOUT_MS);
  assert.ok(sim.counts.of("wish") > 0 && !calls[1].done);
  assert.ok(Math.abs(late - early) <= 0.05 * early, `${early} messages, and later ${late}`);

  sim.start(...gone);
  const { height } = sim.report(0);
  sim.until("the cluster commits", () => sim.report(0).height > height, 3 * TIMEOUT_MS);
  // A client that has waited this long tries again only every eight seconds.
  sim.finish(calls[1], 10 * TIMEOUT_MS);
  sim.run(5 * TIMEOUT_MS);
  const [afterMs, freshMs] = [failoverMs(sim, calls), failoverMs(cluster(protocol), [])];
  assert.ok(afterMs < freshMs + TIMEOUT_MS / 2, `${afterMs} ms, and ${freshMs} when new`);
  assertCounted(sim, calls);
});

story("a view change finishes although connections drop at any of its steps", (protocol) => {
  const steps = ["wishes", "viewChange", "newView", ...(usesSigner(protocol) ? ["startSig"] : [])];
  for (const step of steps) {
    const sim = cluster(protocol);
    const load = new Load(sim, { homes: [1], pauseMs: 700 });
    load.progress();
    sim.kill(0);
    let cutAtMs;
    const reconnect = sim.drop(({ kind }) => {
      if (kind === step) cutAtMs ??= sim.nowMs;
      return cutAtMs !== undefined;
    });
    sim.until(`a ${step} is lost`, () => cutAtMs !== undefined);
    sim.run(1.5 * TIMEOUT_MS);
    reconnect();
    load.progress(`writes go on after a lost ${step}`);
    assert.notEqual(sim.report(1).primary, 0);
    load.check();
  }
});

story("a follower that suspected the leader alone still votes", (protocol) => {
  const sim = cluster(protocol);
  const load = new Load(sim, { homes: [0, 2], pauseMs: 700 });
  load.progress();
  const stranded = [2, load.clients[1].address];
  const others = sim.ids.filter((id) => id !== 2);
  sim.partition(stranded, others);
  untilSent(sim, "it suspects the primary", (envelope) => {
    const { from, kind } = envelope;
    return from === 2 && kind === "wishes" && contentOf(envelope).instances.includes(sim.ordering);
  });
  sim.heal();
  load.progress();
  sim.kill(1);
  load.progress("writes go on with the follower in every quorum");

  for (const id of sim.live()) {
    const { voting, heard, primary } = sim.report(id);
    const peers = sim.live().filter((other) => other !== id);
    assert.deepEqual({ voting, heard, primary }, { voting: true, heard: peers, primary: 0 });
  }
  load.check();
});

story("ten times the capacity meets busy replies, and changes no view", (protocol) => {
  // A held request weighs a little over 1 KiB, so two fit.
  const queueBytes = 2.5 * KIB;
  const sim = cluster(protocol, { tuning: { queueBytes } });
  sim.links.weather.latencyMs = 50;
  const views = events(sim, ({ kind }) => kind === "view");
  const load = new Load(sim, { homes: Array(20).fill(0), pauseMs: 0 });
  let heldBytesMax = 0;
  const answeredInSecond = () => {
    const [before, endMs] = [load.answered, sim.nowMs + 1000];
    sim.until("a second passes", () => {
      heldBytesMax = Math.max(heldBytesMax, sim.host(0).core.queues().requestBytes);
      return sim.nowMs >= endMs;
    });
    return load.answered - before;
  };
  const rates = Array.from({ length: 6 }, answeredInSecond).slice(1);

  assert.ok(sim.counts.of("busy") > load.answered);
  // Each quota may be passed by one request, and each peer may forward one.
  assert.ok(heldBytesMax <= queueBytes + sim.replicas * 1.5 * KIB, `${heldBytesMax} bytes held`);
  assert.ok(Math.min(...rates) >= Math.max(1, rates[0] / 2), `answers per second: ${rates}`);
  load.check();
  assert.deepEqual(views, []);
});

story("tiny windows, a dead replica and a slow link give steady progress", (protocol) => {
  const rules = { checkpointInterval: 1, window: 2, pipelineDepth: 1, snapshotLogBytes: 20_000 };
  const sim = cluster(protocol, { rules });
  const views = events(sim, ({ kind }) => kind === "view");
  sim.kill(2);
  sim.slow(0, 1, 80);
  const load = new Load(sim, { homes: [0, 1, 1], pauseMs: 0 });
  for (let round = 0; round < 8; round++) load.progress("steady progress", 1.5 * TIMEOUT_MS);
  load.check();
  assert.deepEqual(views, []);
  assert.ok(sim.counts.of("snapshot-certified") > 0);
  assert.ok(usesSigner(protocol) || sim.counts.of("checkpoint-stable") > 8);
});

story("two view changes over a window of the largest batches fit their frames", (protocol) => {
  const pipelineDepth = Math.floor(PEER_FRAME_BYTES_MAX / PAYLOAD_BYTES_MAX) + 1;
  // A correct leader holds large batches back while earlier ones are in flight, so this one pads.
  let padding = false;
  const filler = { body: Buffer.alloc(PAYLOAD_BYTES_MAX - KIB), signature: Buffer.alloc(64) };
  const proposing = (instance, payload) =>
    padding && instance === 0
      ? encode(Batch, { requests: [...decode(Batch, payload).requests, filler] })
      : payload;
  const byzantine = { 0: [{ name: "padder", create: () => ({ proposing }) }] };
  const sim = cluster(protocol, { replicas: 4, rules: { pipelineDepth }, byzantine });
  const client = sim.client();
  const calls = [client.incr("n")];
  sim.finish(calls[0]);
  sim.run(100);

  padding = true;
  const release = sim.drop((envelope) => envelope.instance === 0 && isVote(envelope));
  const proposals = sim.record((sent) => sent.instance === 0 && sent.to === 2 && isProposal(sent));
  const { committed } = instanceOf(sim, 2, 0);
  for (let slot = 0; slot < pipelineDepth; slot++) {
    calls.push(client.incr("n"));
    sim.run(50);
  }
  padding = false;
  const sizes = proposals.map(({ bytes }) => bytes);
  assert.ok(sizes.reduce((sum, bytes) => sum + bytes, 0) > PEER_FRAME_BYTES_MAX, `sizes: ${sizes}`);
  assert.equal(instanceOf(sim, 2, 0).committed, committed);

  const changes = sim.record(({ kind }) => kind === "viewChange" || kind === "newView");
  sim.isolate(0);
  untilSent(
    sim,
    "the second leader opens",
    (sent) => sent.instance === 0 && sent.kind === "newView",
  );
  sim.kill(1);
  sim.heal();
  sim.until("a third leader", () => instanceOf(sim, 2, 0).view >= 2);
  release();
  assertCounted(sim, calls);
  assert.ok(instanceOf(sim, 2, 0).committed >= committed + pipelineDepth);
  assert.ok(Math.max(...changes.map(({ bytes }) => bytes)) < 16 * KIB);
});

story("clients outlive a coordinator, the primary, and both at once", (protocol) => {
  const sim = cluster(protocol, { replicas: usesSigner(protocol) ? 5 : 7 });
  const [coordinator, bystander, idle] = [2, 3, 4];
  const load = new Load(sim, { homes: [coordinator, bystander], pauseMs: 1500 });
  const views = events(sim, ({ kind }) => kind === "view");
  const everyClientIsServed = () => {
    const made = load.calls.length;
    load.progress();
    sim.until("each call ends", () => load.calls.slice(0, made).every(({ done }) => done));
  };
  /** Under DQBFT it leaves a slot that is ordered, and whose payload nobody has. */
  const killCoordinator = () => {
    if (!isDqbft(sim)) return sim.kill(coordinator);
    sim.monitor.excuse(coordinator);
    sim.probe(0).orderHeaders();
    const isOwn = (envelope) => envelope.instance === coordinator && isProposal(envelope);
    const stop = sim.drop((envelope) => {
      if (!isOwn(envelope)) return false;
      sim.post.forward({ ...envelope, message: withoutPayload(envelope.message) });
      return true;
    });
    untilSent(sim, "the coordinator proposes", isOwn);
    sim.kill(coordinator);
    stop();
  };
  everyClientIsServed();

  killCoordinator();
  everyClientIsServed();
  assert.notEqual(load.clients[0].session.replica, coordinator);
  assert.equal(sim.report(bystander).primary, 0);
  sim.start(coordinator);
  if (isDqbft(sim)) {
    const instance = () => instanceOf(sim, bystander, coordinator);
    assert.notEqual(instance().leader, coordinator);
    sim.until("it is reinstated", () => instance().leader === coordinator && instance().settled);
    assert.equal(instance().probation, true);
    sim.until("its client returns", () => load.clients[0].session.replica === coordinator);
  }

  sim.kill(0);
  everyClientIsServed();
  const { primary } = sim.report(bystander);
  assert.notEqual(primary, 0);
  sim.start(0);
  everyClientIsServed();

  sim.kill(coordinator, primary);
  everyClientIsServed();
  assert.ok(![coordinator, primary].includes(sim.report(bystander).primary));
  load.check();
  const disturbed = views.filter(({ instance }) => instance === bystander || instance === idle);
  assert.deepEqual(disturbed, []);
});

story("an idle cluster halves its heartbeats, and still hears everyone", (protocol) => {
  const sim = cluster(protocol);
  const wishes = events(sim, ({ step }) => step === "wish");
  sim.run(TIMEOUT_MS / 2);
  const early = messagesIn(sim, TIMEOUT_MS);
  sim.run(5 * TIMEOUT_MS);
  const late = messagesIn(sim, 10 * TIMEOUT_MS) / 10;
  assert.ok(Math.abs(late / early - 0.5) < 0.1, `${early} messages, and later ${late}`);
  for (let step = 0; step < 40; step++) {
    sim.run(TIMEOUT_MS / 20);
    for (const id of sim.ids) assert.equal(sim.report(id).heard.length, sim.replicas - 1);
  }
  assert.deepEqual(wishes, []);
});
