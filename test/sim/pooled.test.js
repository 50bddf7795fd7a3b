/** With a pool, the core's own thread makes and checks no signature while all goes well. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { runJob } from "../../dist/crypto/contract.js";
import { PROTOCOLS } from "../../dist/formats/protocols.js";
import { cloneMessage } from "../../dist/tools/sim/adversaries/behaviour.js";
import { checkOutcome } from "../../dist/tools/sim/checkers/outcome.js";
import { innermost } from "../../dist/tools/sim/network.js";
import { simulate } from "../support/simulate.js";

/** Restarts a replica, and from then on notes its jobs, and the signature work of its own thread. */
function watch(sim, id) {
  const seen = { here: [], jobs: [] };
  const host = sim.host(id);
  const ports = host.ports.bind(host);
  host.ports = (...args) => {
    const { crypto, offload, ...rest } = ports(...args);
    const noting = Object.entries(crypto).map(([name, call]) => [
      name,
      name === "hash" ? call : (...given) => (seen.here.push(name), call(...given)),
    ]);
    return {
      ...rest,
      crypto: Object.fromEntries(noting),
      offload: (job, done) => (seen.jobs.push(job), offload(job, done)),
    };
  };
  sim.kill(id);
  sim.start(id);
  return seen;
}

const allVote = (sim) =>
  sim.until("all vote", () => sim.ids.every((id) => sim.host(id).core?.report().voting));

for (const protocol of Object.keys(PROTOCOLS)) {
  test(`${protocol}: calls cost the core's thread no signature`, () => {
    for (const [replicas, listedVotesMax] of [
      [4, 4],
      [7, 0],
    ]) {
      const rules = { listedVotesMax, checkpointInterval: 2 };
      const sim = simulate({ protocol, replicas, rules, pooled: true });
      const seen = sim.ids.map((id) => watch(sim, id));
      allVote(sim);
      sim.run(500);
      for (const { here } of seen) here.length = 0;
      const clients = [sim.client(), sim.client({ home: 1, proof: "listed" })];
      for (let i = 0; i < 10; i++)
        for (const call of clients.map((client) => client.incr("n"))) sim.finish(call);
      sim.run(500);
      assert.deepEqual(
        seen.flatMap(({ here }) => here),
        [],
      );
    }
  });
}

const forgesVotes = {
  name: "forges-votes",
  create: ({ acted }) => ({
    outgoing(_to, message) {
      if (innermost(message).$case !== "commitSig") return message;
      acted();
      const copy = cloneMessage(message);
      const vote = innermost(copy).value;
      vote.attestation = vote.attestation.map((byte) => byte ^ 1);
      return copy;
    },
  }),
};

/** One commit among 21 replicas, whose votes all reach the leader before its first verdict. */
function collect(t, liars) {
  const byzantine = Object.fromEntries(liars.map((id) => [id, [forgesVotes]]));
  const sim = simulate({ protocol: "linear-hybster", replicas: 21, byzantine, pooled: true });
  const { jobs } = watch(sim, 0);
  allVote(sim);
  const blamed = [];
  sim.listen((id, { kind, from }) => id === 0 && kind === "rejected" && blamed.push(from));
  const votes = [];
  const release = sim.drop((sent) => sent.kind === "commitSig" && votes.push(sent) > 0);
  sim.client().incr("n");
  sim.until("all have voted", () => votes.length === 20);
  release();
  t.mock.method(sim, "offloadMs", () => 10);
  const commits = sim.record(({ kind }) => kind === "certificate");
  const startMs = sim.nowMs;
  for (const { from, message } of votes.toSorted((a, b) => a.from - b.from))
    sim.host(0).receive(from, message);
  sim.until("it commits", () => commits.length > 0);
  const checks = jobs.filter(({ kind }) => kind === "verify-members");
  return {
    good: checks.flatMap((job) => runJob(sim.host(0).crypto, job)).filter(Boolean).length,
    jobsInTurn: Math.round((commits[0].sentMs - startMs) / 10),
    blamed: blamed.toSorted((a, b) => a - b),
  };
}

test("a collector checks no more votes than its quorum needs", (t) => {
  assert.deepEqual(collect(t, []), { good: 10, jobsInTurn: 2, blamed: [] });
});

test("f forged votes are blamed, and cost a commit one more round of checks", (t) => {
  // One of them is among the first quorum, and the others are next in line to fill its place.
  const liars = [10, 11, 12, 13, 14, 15, 16, 17, 18, 19];
  assert.deepEqual(collect(t, liars), { good: 10, jobsInTurn: 3, blamed: liars });
});

for (const protocol of ["pbft", "sbft"]) {
  test(`${protocol}: a leader that restarts before its proposal is signed keeps its view`, (t) => {
    const sim = simulate({ protocol, replicas: 4, pooled: true });
    const { jobs } = watch(sim, 0);
    allVote(sim);
    const slow = t.mock.method(sim, "offloadMs", () => 20);
    const sent = sim.record(({ kind }) => kind === "prePrepare");
    const call = sim.client().incr("n");
    sim.until("it is being signed", () => jobs.some(({ kind }) => kind === "sign"));
    sim.run(10);
    assert.deepEqual(sent, []);
    sim.kill(0);
    slow.mock.mockImplementation(() => 0);
    sim.start(0);
    assert.equal(sim.finish(call), "1");
    assert.equal(sim.report(1).instances[0].view, 0);
    checkOutcome(sim);
  });
}
