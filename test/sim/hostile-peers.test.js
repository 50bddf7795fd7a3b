/** A Byzantine host cannot slow the correct replicas to a halt, or make them hold what it likes. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { claimBytes } from "../../dist/core/consensus/slotted/claims.js";
import { signWishes } from "../../dist/core/pacemaker/wishes.js";
import { encode } from "../../dist/formats/codec.js";
import { Order } from "../../dist/formats/generated/entry.js";
import { MIB, PAYLOAD_BYTES_MAX } from "../../dist/formats/limits.js";
import { HybsterForger } from "../../dist/tools/sim/adversaries/hybster-forger.js";
import { unwrap, wrapShared } from "../../dist/tools/sim/adversaries/slotted/messages.js";
import { checkOutcome } from "../../dist/tools/sim/checkers/outcome.js";
import { innermost } from "../../dist/tools/sim/network.js";
import { inject } from "../support/faults.js";
import { simulate } from "../support/simulate.js";
import { events } from "./scenarios/story.js";

const NOTHING = new Uint8Array(0);
const silent = {
  name: "silent",
  create: () => ({ incoming() {}, outgoing() {}, fromClient() {} }),
};

/** Replica 0 leads its instances by script, and its own core takes no part. */
function scripted(protocol) {
  const sim = simulate({ protocol, replicas: 3, byzantine: { 0: [silent] } });
  sim.until("the others vote", () => sim.live().every((id) => sim.report(id).voting));
  const puppet = sim.puppet(0);
  const leaderOf = (instance) => {
    const forger = new HybsterForger(puppet, instance);
    let tip = forger.genesis();
    return {
      sign(payload) {
        const parent = tip;
        forger.header(0, parent, payload, (header) => (tip = header));
        sim.until("a header is signed", () => tip !== parent);
        return tip;
      },
      show(header, payload = NOTHING) {
        const message = forger.message({ $case: "prepare", value: { header, payload } });
        for (const to of [1, 2]) puppet.send(to, message);
      },
    };
  };
  return { sim, puppet, leaderOf };
}

const forInstance = (instance, body) => ({
  body: { $case: "instance", value: { instance, body } },
});

test("a payload past the limit gets no vote, even if it is pulled", () => {
  for (const [bytes, committed] of [
    [PAYLOAD_BYTES_MAX, 1],
    [PAYLOAD_BYTES_MAX + 1, 0],
  ]) {
    const { sim, puppet, leaderOf } = scripted("linear-hybster");
    const leader = leaderOf(0);
    const payload = Buffer.alloc(bytes);
    leader.show(leader.sign(payload));
    puppet.send(1, forInstance(0, { $case: "payloads", value: { payloads: [payload] } }));
    sim.run(100);
    assert.equal(sim.report(1).instances[0].committed, committed);
  }
});

/** It orders only its own slots, and gives out each payload just before its time is up. */
function lagOnPurpose({ sim, leaderOf }, done) {
  const [own, ordering] = [leaderOf(0), leaderOf(3)];
  const withheld = [];
  for (const endMs = sim.nowMs + 30_000; !done();) {
    assert.ok(sim.nowMs < endMs, `the primary is still in office\n${sim.overview()}`);
    if (withheld.length === 8) {
      sim.run(500);
      own.show(...withheld.shift());
      sim.run(20);
    }
    const payload = Buffer.from(`withheld at ${sim.nowMs}`);
    const header = own.sign(payload);
    own.show(header);
    withheld.push([header, payload]);
    const order = encode(Order, { instances: [0], positions: [header.position], assigns: [] });
    for (const entry of [order, ...Array(6).fill(NOTHING)]) {
      ordering.show(ordering.sign(entry), entry);
      sim.run(5);
    }
  }
}

test("a primary cannot censor an instance by keeping execution behind", () => {
  const cast = scripted("destiny");
  const client = cast.sim.client({ home: 1 });
  client.intercept = (_, { body }) => body.$case === "assign";
  const call = client.incr("n");
  lagOnPurpose(cast, () => cast.sim.report(1).primary !== 0);
  assert.equal(cast.sim.finish(call), "1");
});

test("a primary cannot censor an Assign by keeping execution behind", () => {
  const cast = scripted("destiny");
  const client = cast.sim.client({ home: 1 });
  // None of its requests arrive, so it tries another coordinator.
  client.intercept = (_, { body }) => body.$case === "submit";
  client.incr("n");
  lagOnPurpose(cast, () => cast.sim.report(1).primary !== 0);
});

/** Has replica 0 propose a no-op in an instance whenever it can, until `done`. */
function streamNoOps(sim, instance, gapMs, done) {
  const handle = sim.probe(0).handles[instance];
  const fired = inject("the stream of no-ops");
  const next = () => {
    if (done()) return;
    if (handle.instance.canPropose()) {
      sim.probe(0).propose(instance, NOTHING);
      fired();
    }
    sim.scheduler.after(gapMs, next);
  };
  next();
}

for (const protocol of ["dqpbft", "dqsbft"]) {
  test(`${protocol}: a primary cannot censor a slot by offering it to each follower in turn`, () => {
    const sim = simulate({ protocol, replicas: 4, byzantine: { 0: [] } });
    const puppet = sim.puppet(0);
    sim.links.weather.latencyMs = 40;
    sim.probe(0).stopOrdering();
    const payload = encode(Order, { instances: [1], positions: [1], assigns: [] });
    sim.drop(({ from, kind }) => from === 0 && kind === "wishes");
    sim.drop(({ from, to, kind, instance, message }) => {
      if (from !== 0 || kind !== "prePrepare" || instance !== sim.ordering) return false;
      const { view, position } = unwrap(message).body.value.header;
      if (to !== 1 + (position % 3)) return false;
      const claim = { view, position, digest: puppet.crypto.hash(payload) };
      const signed = claimBytes({ env: puppet, id: instance }, "pre-prepare", claim);
      const value = { header: { ...claim, signature: puppet.crypto.sign(signed) }, payload };
      sim.post.forward({ from, to, message: wrapShared(puppet, instance, { $case: kind, value }) });
      return true;
    });
    const replaced = () => sim.report(1).primary !== 0;
    streamNoOps(sim, sim.ordering, 270, replaced);
    const client = sim.client({ home: 1 });
    // The slot must replace the primary, and not the client's complaint.
    client.intercept = (to, { body }) => to !== 1 || body.$case === "assign" || body.value.urgent;
    client.incr("n");
    sim.until("the primary is replaced", replaced, 15_000);
    client.intercept = undefined;
    checkOutcome(sim);
  });
}

for (const [lag, { victim, lagging, window, gapMs }] of [
  ["a follower a few slots behind the order", { victim: 1, lagging: 2, window: 64, gapMs: 20 }],
  ["the owner a few blocks behind", { victim: 2, lagging: 3, window: 8, gapMs: 5 }],
]) {
  test(`a replacement cannot stay in office by keeping ${lag}`, () => {
    const sim = simulate({
      protocol: "destiny",
      replicas: 3,
      rules: { window },
      byzantine: { 0: [] },
    });
    sim.run(500);
    const instance = () => sim.report(1).instances[2];
    sim.probe(2).wish(2, 1);
    sim.until("replica 0 takes over", () => instance().leader === 0 && instance().settled);

    sim.probe(0).stopWishing();
    sim.drop((envelope) => {
      if (envelope.to !== victim || envelope.instance !== lagging) return false;
      sim.scheduler.after(300, () => sim.post.forward(envelope));
      return true;
    });
    const reinstated = () => instance().leader === 2;
    streamNoOps(sim, 2, gapMs, reinstated);
    sim.until("the owner is reinstated", reinstated, 4000);
  });
}

test("a forged certificate does not displace the true one that a leader waits for", () => {
  // Only a combined certificate takes time to check, so only such a one ever has to wait.
  const rules = { listedVotesMax: 0 };
  const byzantine = { 2: [silent] };
  const sim = simulate({ protocol: "linear-hybster", replicas: 3, rules, byzantine });
  sim.until("the others vote", () => sim.live().every((id) => sim.report(id).voting));
  const puppet = sim.puppet(2);
  // The follower makes its own certificate, and so never repeats the vote that is lost here.
  sim.drop(({ kind }) => kind === "commitSig");

  // One forgery arrives just before each true certificate, and another just after it.
  const arrivalsMs = [];
  sim.tap(({ from, to, kind, message }) => {
    if (from !== 1 || to !== 0 || kind !== "certificate") return;
    const forge = () => {
      const value = { ...innermost(message).value, signature: puppet.random.bytes(96) };
      puppet.send(0, new HybsterForger(puppet, 0).message({ $case: kind, value }));
    };
    forge();
    puppet.after(0, forge);
    arrivalsMs.push(sim.nowMs + sim.links.weather.latencyMs);
  });
  const refusals = events(sim, ({ reason }) => reason === "bad-certificate");

  sim.client().incr("n");
  sim.until("the follower commits", () => sim.report(1).height > 0);
  sim.until("the leader commits", () => sim.report(0).height > 0, 400);
  assert.equal(arrivalsMs.length, 1, "the first true certificate was enough");
  sim.until("a forgery is found out", () => refusals.length > 0, 10);
  assert.ok(refusals[0].atMs > arrivalsMs[0], "all three came while the first was being checked");
});

test("what is kept of a vote or a promise does not hold on to its frame", () => {
  const { sim, puppet } = scripted("hybster");
  const forger = new HybsterForger(puppet, 0);
  const frame = new Uint8Array(MIB);
  const padded = (bytes) => (frame.set(bytes), frame.subarray(0, bytes.length));
  const deliver = (body) => sim.host(1).receive(0, forger.message(body));

  forger.vote(false, { view: 0, position: 1, hash: new Uint8Array(32) }, (vote) =>
    deliver({ $case: "commitSig", value: { ...vote, attestation: padded(vote.attestation) } }),
  );
  sim.run(10);
  assert.notEqual(sim.probe(1).heldVote(0, 1, 0).attestation.buffer, frame.buffer);

  forger.promise(1, (promise) => {
    const certifiedTip = { certificate: forger.genesis(), headers: [] };
    const value = { promise: { ...promise, signature: padded(promise.signature) }, certifiedTip };
    deliver({ $case: "viewChange", value });
  });
  sim.run(10);
  assert.notEqual(sim.probe(1).heldPromise(0, 0).signature.buffer, frame.buffer);
});

/** Replica 2 has heard of none of `blocks` blocks. Replica 0 is Byzantine. */
function leftBehind(blocks, rules) {
  const sim = simulate({ protocol: "linear-hybster", replicas: 3, rules, byzantine: { 0: [] } });
  const mend = sim.drop(({ to, kind }) => to === 2 && kind !== "status");
  const client = sim.client();
  while (sim.report(1).height < blocks) sim.finish(client.incr("n"));
  mend();
  return sim;
}

test("a peer that offers one entry at a time does not set the pace of a fetch", () => {
  const sim = leftBehind(60);
  const puppet = sim.puppet(0);
  const { chain } = puppet.handles()[0];
  sim.slow(1, 2, 20);
  sim.drop(({ from, to, kind }) => kind === "entriesQuery" && from === 2 && to === 0);
  const offered = inject("the offer of one entry");
  sim.tap(({ from, kind, message }) => {
    if (kind !== "entriesQuery" || from !== 2) return;
    const { position } = message.body.value.body.value;
    const value = {
      position,
      previous: chain.hashAt(position - 1),
      digests: [chain.at(position).digest],
    };
    puppet.after(15, () => {
      puppet.send(2, forInstance(0, { $case: "entries", value }));
      offered();
    });
  });
  const queries = sim.record(({ kind }) => kind === "entriesQuery");
  sim.until("replica 2 catches up", () => sim.report(2).height >= 60);
  assert.ok(queries.length < 5, `it took ${queries.length} queries`);
});

test("a peer that hands out the log slowly cannot keep a replica from a snapshot", () => {
  const sim = leftBehind(200, { snapshotLogBytes: 400_000 });
  const puppet = sim.puppet(0);
  const { chain } = puppet.handles()[0];
  const log = Array.from({ length: 200 }, (_, i) => chain.read(chain.at(i + 1)));
  assert.ok(sim.report(1).snapshotHeight > 150);
  // Replica 1 stands for the correct peers, which have dropped these entries.
  const mend = sim.drop(({ to, kind }) => kind === "payloads" && to === 2 && !dripping);
  const unblock = sim.drop(({ kind }) => kind === "offer");
  let dripping = false;
  const drip = () => {
    const payloads = log.slice(sim.report(2).height).slice(0, 1);
    dripping = true;
    puppet.send(2, forInstance(0, { $case: "payloads", value: { payloads } }));
    dripping = false;
    puppet.after(500, drip);
  };
  drip();
  sim.until("the log shows that it works", () => sim.report(2).height > 1);
  unblock();
  sim.until("replica 2 has the snapshot", () => sim.report(2).height > 150, 10_000);
  mend();
  checkOutcome(sim);
});

test("a replica that was led through many views brings the others along after a restart", () => {
  const { sim, puppet } = scripted("linear-hybster");
  sim.isolate(2);
  const call = sim.client({ home: 1 }).incr("n");
  // Replica 0 seconds every wish, and lets no view start.
  const value = signWishes(puppet, new Map([[0, 1000]]));
  const stop = sim.tap(({ from, kind }) => {
    if (from === 1 && kind === "wishes") puppet.send(1, { body: { $case: "wishes", value } });
  });
  sim.until("replica 1 is far ahead", () => sim.report(1).instances[0].view >= 12);
  stop();
  sim.run(100);
  sim.kill(1);
  sim.start(1);
  sim.heal();
  assert.equal(sim.finish(call, 10_000), "1");
});
