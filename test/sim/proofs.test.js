/** Which proofs of a block are made, who checks them, and what a liar gains by a bad share. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { kvApp } from "../../dist/apps/kv/app.js";
import { kindOf, listedSignersOf } from "../../dist/formats/block-proof.js";
import { PROOF_KINDS } from "../../dist/formats/proof-kind.js";
import { cloneMessage } from "../../dist/tools/sim/adversaries/behaviour.js";
import { Monitor } from "../../dist/tools/sim/checkers/monitor.js";
import { StandInKeys } from "../../dist/tools/sim/stand-in-crypto.js";
import { cluster, contentOf, events, story, TIMEOUT_MS } from "./scenarios/story.js";

const isOfProofs = ({ kind }) => kind.startsWith("exec");
const kindGiven = ({ answer }) => kindOf(answer.reply.proof);
const flipped = (bytes) => bytes.map((byte) => byte ^ 1);

/** Makes one call, and gives it with the time that it took. */
function timed(sim, client) {
  const [startMs, call] = [sim.nowMs, client.incr("n")];
  sim.finish(call);
  return { ...call, tookMs: sim.nowMs - startMs };
}

/** A client whose session is open, in a cluster that has come to rest. */
function warm(sim, options) {
  const client = sim.client(options);
  sim.finish(client.get("n"));
  sim.run(100);
  return client;
}

const spoilsShares = {
  name: "spoils-shares",
  create: () => ({
    outgoing(_, message) {
      if (message.body.$case !== "execSig") return message;
      const copy = cloneMessage(message);
      copy.body.value.signature = flipped(copy.body.value.signature);
      return copy;
    },
  }),
};

story(
  "a block gets only the kind of share that is wished for, and nothing is asked",
  (protocol) => {
    const sim = cluster(protocol);
    const clients = PROOF_KINDS.map((proof) => [proof, warm(sim, { proof })]);
    const sent = sim.record(isOfProofs);
    for (const [proof, client] of [...clients, ...clients]) {
      assert.equal(kindGiven(timed(sim, client)), proof);
      sim.run(100);
      assert.deepEqual(
        sent.splice(0).map((envelope) => [envelope.kind, envelope.to, kindOf(contentOf(envelope))]),
        sim.ids.slice(1).map(() => ["execSig", 0, proof]),
      );
    }
  },
);

test("a listed call costs no BLS work, and a threshold call one pairing in all", (t) => {
  const pairings = t.mock.method(StandInKeys.prototype, "verifyGroup").mock;
  const jobs = [];
  const watches = {
    name: "watches",
    create: ({ acted }) => ({
      ports: (ports) => ({
        ...ports,
        offload: (job, done) => (acted(), jobs.push(job), ports.offload(job, done)),
      }),
    }),
  };
  const sim = cluster("destiny", { byzantine: { 0: [watches] } });
  const work = (proof) => {
    const client = warm(sim, { proof });
    jobs.length = 0;
    pairings.resetCalls();
    timed(sim, client);
    sim.run(100);
    return [jobs.map(({ kind }) => kind), pairings.callCount()];
  };
  assert.deepEqual(work("listed"), [["verify-clients"], 0]);
  assert.deepEqual(work("threshold"), [["verify-clients", "sign-share", "combine"], 1]);
});

test("clients of both kinds in one block each get their own", () => {
  const sim = cluster("destiny");
  const clients = PROOF_KINDS.map((proof) => warm(sim, { proof }));
  const calls = clients.map((client) => client.incr("n"));
  for (const call of calls) sim.finish(call);
  assert.deepEqual(calls.map(kindGiven), PROOF_KINDS);
  assert.equal(new Set(calls.map(({ answer }) => answer.reply.proof.height)).size, 1);
});

test("a cluster lists from version 2, and up to 16 signers", () => {
  const signers = (version, protocol, replicas) => listedSignersOf({ version, protocol }, replicas);
  assert.deepEqual([signers(2, "destiny", 32), signers(2, "destiny", 33)], [16, 0]);
  assert.deepEqual([signers(2, "pbft", 48), signers(2, "pbft", 49)], [16, 0]);
  for (const options of [{ version: 1 }, { replicas: 33 }]) {
    const sim = cluster("linear-hybster", options);
    assert.equal(kindGiven(timed(sim, sim.client({ proof: "listed" }))), "threshold");
  }
});

test("the checkers refuse a bad proof, unless it goes to a client and is marked unchecked", () => {
  const digest = new Uint8Array(32);
  const proof = { height: 1, resultsRoot: digest, digest, signature: digest };
  const verdict = (act) => {
    const monitor = new Monitor(3, 1, new Set(), () => false);
    act(monitor);
    return monitor.violation?.checker;
  };
  const reply = (unchecked) => ({ body: { $case: "reply", value: { proof, unchecked } } });
  const toPeer = { body: { $case: "execProof", value: proof } };
  const acts = [
    (m) => m.replied(0, reply(true)),
    (m) => m.replied(0, reply()),
    (m) => m.sent(0, toPeer),
  ];
  assert.deepEqual(acts.map(verdict), [undefined, "bad-proof", "bad-proof"]);
});

for (const proof of PROOF_KINDS) {
  const listed = proof === "listed";
  const other = listed ? "threshold" : "listed";
  const ask = (height) => ({ body: { $case: "execAsk", value: { height, listed } } });

  test(`${proof}: a replica can ask for the kind that it lacks`, () => {
    const sim = cluster("destiny");
    const { height } = timed(sim, warm(sim, { proof: other })).answer.reply.proof;
    sim.run(100);
    const sent = sim.record(isOfProofs);
    sim.post.send(1, 2, ask(height));
    sim.run(100);
    const share = contentOf(sent.at(-1));
    assert.deepEqual([sent.at(-1).kind, share.height, kindOf(share)], ["execSig", height, proof]);
  });

  test(`${proof}: lost shares are asked for`, () => {
    const sim = cluster("destiny");
    const client = warm(sim, { proof });
    let lost = 0;
    sim.drop(({ kind }) => kind === "execSig" && lost++ < 2);
    assert.ok(timed(sim, client).tookMs < TIMEOUT_MS / 5);
    assert.equal(sim.counts.of("repeat-answered"), 0);
  });

  test(`${proof}: no share leaves before the block's record is durable`, () => {
    let held;
    const holdsSyncs = {
      name: "holds-syncs",
      create: ({ acted }) => ({
        ports: (ports) => ({
          ...ports,
          journal: new Proxy(ports.journal, {
            get: (journal, name) =>
              name === "sync" && held
                ? (done) => (acted(), held.push(done))
                : journal[name].bind(journal),
          }),
          observe(event) {
            if (event.kind === "block" && event.commands > 0) held = [];
          },
        }),
      }),
    };
    const sim = cluster("destiny", { byzantine: { 2: [holdsSyncs] } });
    const { height } = timed(sim, sim.client({ proof })).answer.reply.proof;
    const shares = sim.record((e) => e.from === 2 && e.kind === "execSig");
    sim.post.send(0, 2, ask(height));
    sim.run(100);
    assert.deepEqual(shares, []);
    sim.puppet(2).act(() => held.splice(0).forEach((done) => done()));
    sim.run(100);
    assert.equal(contentOf(shares[0]).height, height);
  });

  test(`${proof}: a replica that has lost its data signs no block that it catches up on`, () => {
    const sim = cluster("destiny");
    const client = warm(sim, { proof });
    const { height } = timed(sim, client).answer.reply.proof;
    sim.wipe(2);
    const shares = sim.record(({ from, kind }) => from === 2 && kind === "execSig");
    sim.start(2);
    sim.until("it rejoins", () => sim.counts.of("rejoined") > 0);
    sim.post.send(0, 2, ask(height));
    sim.run(100);
    assert.deepEqual(shares, []);
    timed(sim, client);
    sim.until("it signs a new block", () => shares.length > 0);
  });

  for (const [role, id] of Object.entries({ coordinator: 0, follower: 2 })) {
    test(`${proof}: a ${role} that has diverged stops at that block`, () => {
      const sim = cluster("destiny");
      const execute = (command, context) => {
        context.store.put("noise", Uint8Array.of(1));
        return kvApp.execute(command, context);
      };
      sim.monitor.disown(id);
      sim.install({ ...kvApp, execute }, id);
      sim.start(id);
      sim.until("it votes", () => sim.host(id).core && sim.report(id).voting);
      const blocks = events(sim, ({ kind, commands }) => kind === "block" && commands > 0);
      timed(sim, sim.client({ proof }));
      sim.until("it stops", () => sim.host(id).failure !== undefined, 100);
      const { name, height } = sim.host(id).failure;
      assert.deepEqual([name, height], ["DivergenceError", blocks[0].height]);
    });
  }

  test(`${proof}: a liar's quick bad share delays one call of one client, and is then named`, () => {
    const sim = cluster("destiny", { byzantine: { 2: [spoilsShares] } });
    sim.slow(1, 0, 2);
    const rejected = events(sim, ({ kind }) => kind === "rejected");
    const first = warm(sim, { proof });
    assert.deepEqual(
      rejected.slice(0, 1).map(({ replica, from, reason }) => [replica, from, reason]),
      [[0, 2, "bad-execution-share"]],
    );
    const second = sim.client({ proof });
    const replies = [];
    second.tapReply = (_, { body }) => body.$case === "reply" && replies.push(body.value.unchecked);
    for (let i = 0; i < 5; i++) for (const client of [first, second]) timed(sim, client);
    // One reply opens the session.
    assert.deepEqual(replies, Array(6).fill(true));
    assert.deepEqual([sim.counts.of("proof-doubted"), sim.counts.of("repeat-answered")], [1, 0]);
    assert.deepEqual([first.session.replica, second.session.replica], [0, 0]);
  });

  test(`${proof}: a suspect that has mended is checked and used when it is needed`, () => {
    let lying = true;
    const mends = {
      name: "mends",
      create() {
        const { outgoing } = spoilsShares.create();
        return { outgoing: (to, message) => (lying ? outgoing(to, message) : message) };
      },
    };
    const sim = cluster("destiny", { byzantine: { 2: [mends] } });
    sim.slow(1, 0, 2);
    warm(sim, { proof });
    lying = false;
    const client = warm(sim, { proof });
    const replies = [];
    client.tapReply = (_, { body }) => body.$case === "reply" && replies.push(body.value.unchecked);
    const undo = sim.drop(({ from, kind }) => from === 1 && kind === "execSig");
    assert.ok(timed(sim, client).tookMs < TIMEOUT_MS / 5);
    undo();
    sim.kill(1);
    sim.run(100);
    const asked = sim.counts.of("execution-share-asked");
    timed(sim, client);
    assert.equal(sim.counts.of("execution-share-asked"), asked);
    assert.deepEqual(replies, [undefined, undefined]);
  });

  test(`${proof}: a coordinator that sends bad unchecked proofs without end is left`, () => {
    let lying = false;
    const spoilsProofs = {
      name: "spoils-proofs",
      create: () => ({
        toClient(message) {
          if (!lying || message.body.$case !== "reply") return message;
          const { value } = cloneMessage(message).body;
          value.proof.signature = flipped(value.proof.signature);
          return { body: { $case: "reply", value: { ...value, unchecked: true } } };
        },
      }),
    };
    const sim = cluster("destiny", { byzantine: { 1: [spoilsProofs] } });
    const client = warm(sim, { proof, home: 1 });
    lying = true;
    const submitted = [];
    client.tap = (to, { body }) =>
      to === 1 && body.$case === "submit" && submitted.push(body.value);
    const { value, tookMs } = timed(sim, client);
    assert.equal(value, "1");
    assert.ok(tookMs < 2 * TIMEOUT_MS, `${tookMs} ms`);
    assert.notEqual(client.session.replica, 1);
    assert.deepEqual(
      submitted.filter(({ urgent }) => !urgent).map(({ unchecked }) => unchecked),
      [true, undefined],
    );
  });

  test(`${proof}: a client that does not announce it gets no unchecked proof`, () => {
    const sim = cluster("destiny", { byzantine: { 2: [spoilsShares] } });
    sim.slow(1, 0, 2);
    const client = sim.client({ proof });
    const send = client.send.bind(client);
    client.send = (to, { body }) =>
      send(to, { body: { ...body, value: { ...body.value, unchecked: undefined } } });
    const replies = [];
    client.tapReply = (_, { body }) => body.$case === "reply" && replies.push(body.value.unchecked);
    timed(sim, client);
    assert.deepEqual(replies, [undefined, undefined]);
  });
}
