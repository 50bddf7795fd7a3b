import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { pbftType } from "../../dist/core/consensus/pbft/pbft.js";
import * as pbftSafety from "../../dist/core/consensus/pbft/safety.js";
import * as sbftSafety from "../../dist/core/consensus/sbft/safety.js";
import { sbftType } from "../../dist/core/consensus/sbft/sbft.js";
import { claimBytes } from "../../dist/core/consensus/slotted/claims.js";
import { planSlots, rankPrepared, windowOf } from "../../dist/core/consensus/slotted/safety.js";
import { newViewBytes, REPORTS_BYTES_MAX } from "../../dist/core/consensus/slotted/view-change.js";
import { DEFAULT_RULES } from "../../dist/formats/cluster/configuration.js";
import { decode, encode } from "../../dist/formats/codec.js";
import { NewView, ViewChangeReport } from "../../dist/formats/generated/slotted.js";
import { PEER_FRAME_BYTES_MAX, REPLICAS_MAX } from "../../dist/formats/limits.js";
import { falsify } from "../../dist/tools/sim/adversaries/slotted/false-view-change.js";
import { unwrap, wrapShared } from "../../dist/tools/sim/adversaries/slotted/messages.js";
import { checkOutcome } from "../../dist/tools/sim/checkers/outcome.js";
import { simulate } from "../support/simulate.js";

const instanceOf = (sim, id) => sim.report(id).instances[0];
const valueOf = ({ message }) => unwrap(message).body.value;
const countOf = (sim, name) => sim.counts.toJSON()[name] ?? 0;

/** A cluster of four whose client has opened its session and counted to 1. */
function warmCluster(protocol, options) {
  const sim = simulate({ protocol, replicas: 4, ...options });
  const client = sim.client();
  sim.finish(client.incr("n"));
  sim.run(100);
  return { sim, client, next: instanceOf(sim, 1).committed + 1 };
}

function liar(lie) {
  const create = (puppet) => ({
    outgoing(_, message) {
      const { instance, body } = unwrap(message);
      if (body?.$case !== "viewChange") return message;
      const report = falsify(puppet, instance, body.value.report, lie);
      return wrapShared(puppet, instance, { ...body, value: { ...body.value, report } });
    },
  });
  return { name: lie, create };
}

/**
 * Replica 0 alone commits a slot, and is cut off. Unless the slot took the fast path, 2 has not seen
 * it, so that 1 is the only honest replica that knows of it. View 1 fails. In view 2, which 2 leads,
 * 3 lies, and the report of replica `late`, if one is named, comes last.
 */
function loneCommitThenViewChange({ protocol, lie, fast = false, late, instanceType }) {
  const { sim, client, next } = warmCluster(protocol, {
    byzantine: { 3: [liar(lie)] },
    instanceType,
  });
  const hide = sim.drop(({ to, kind }) => {
    if (["catchUp", "stalled", "viewChange"].includes(kind)) return true;
    return kind === "commit" || kind === "proof"
      ? to !== 0
      : kind === "prePrepare" && !fast && to === 2;
  });
  client.incr("n");
  sim.until("replica 0 commits", () => instanceOf(sim, 0).committed === next);
  sim.isolate(0);
  sim.until("view 2", () => [1, 2, 3].every((id) => instanceOf(sim, id).view === 2));
  hide();
  const isLate = ({ from, kind }) => from === late && kind === "viewChange";
  const delay = late === undefined ? undefined : sim.drop(isLate);
  sim.run(600);
  delay?.();
  sim.run(600);
  sim.heal();
  checkOutcome(sim);
  assert.equal(sim.finish(client.get("n")), "2");
}

const RULES = {
  pbft: { type: pbftType, safety: pbftSafety, choose: pbftSafety.decideSlot },
  sbft: { type: sbftType, safety: sbftSafety, choose: sbftSafety.safeValue },
};

/** The protocol with another rule for what a new view inherits. */
function weakened(protocol, weaken) {
  const { type, safety, choose } = RULES[protocol];
  return type({ ...safety, planView: weaken(choose) });
}

const smallQuorum = (choose) => (reports, sizes, noOp) =>
  planSlots(reports, { ...sizes, quorum: sizes.faults + 1 }, choose, noOp);

const choosing = (weaker) => (choose) => (reports, sizes, noOp) =>
  planSlots(reports, sizes, (claims) => weaker(claims, sizes, choose), noOp);

const latestPrepared = (claims) => rankPrepared(claims)[0]?.digest ?? "no-op";

const PLANTED = {
  "PBFT with too small a quorum": [{ protocol: "pbft", lie: "amnesia", late: 3 }, smallQuorum],
  "PBFT that believes the latest claim": [
    { protocol: "pbft", lie: "rival" },
    choosing(latestPrepared),
  ],
  "SBFT with too small a quorum": [{ protocol: "sbft", lie: "rival", late: 1 }, smallQuorum],
  "SBFT that ignores fast records": [
    { protocol: "sbft", lie: "rival", fast: true },
    choosing(latestPrepared),
  ],
  "SBFT that believes one fast record": [
    { protocol: "sbft", lie: "rival" },
    choosing((claims, sizes, choose) => choose(claims, { ...sizes, faults: 0 })),
  ],
};

describe("a slot that one replica committed survives a view change with a liar", () => {
  for (const [name, [story, weaken]] of Object.entries(PLANTED)) {
    test(`but not under ${name}, which a checker catches`, () => {
      loneCommitThenViewChange(story);
      const planted = { ...story, instanceType: weakened(story.protocol, weaken) };
      assert.throws(() => loneCommitThenViewChange(planted), { checker: "slot-agreement" });
    });
  }
});

for (const protocol of ["pbft", "sbft"]) {
  const firstVote = protocol === "pbft" ? "prepare" : "acceptShares";

  describe(protocol, () => {
    test("all commit a slot that a faulty leader committed with one before falling silent", () => {
      const { sim, client, next } = warmCluster(protocol, { byzantine: { 0: [] } });
      sim.drop(({ from, to }) => from === 0 && to === 3);
      sim.drop(({ from, to, kind }) => from === 0 && to === 2 && /commit|proof|catchUp/.test(kind));
      client.incr("n");
      sim.until("replica 1 commits", () => instanceOf(sim, 1).committed === next);
      sim.kill(0);
      // No client's timer may come to the rescue.
      sim.cut([client.address], sim.ids);
      sim.until("all commit", () => [2, 3].every((id) => instanceOf(sim, id).committed >= next));
    });

    test("a leader that loses power with a proposal in flight goes on in its view", () => {
      const { sim, client } = warmCluster(protocol);
      for (let round = 0; round < 5; round++) {
        const proposals = sim.record(({ kind }) => kind === "prePrepare");
        const lose = sim.drop(({ to, kind }) => kind === "prePrepare" && to > round % 3);
        const call = client.incr("n");
        sim.until("a proposal leaves", () => proposals.length > 0);
        sim.powerOff([0]);
        lose();
        sim.start(0);
        assert.equal(sim.finish(call), String(round + 2));
      }
      assert.equal(countOf(sim, "view-started"), 0);
    });

    test("a restarted replica repeats its vote, and never backs a rival", () => {
      const { sim, next } = warmCluster(protocol, { byzantine: { 0: [] } });
      const leader = sim.puppet(0);
      const offer = (payload) => {
        const claim = { view: 0, position: next, digest: leader.crypto.hash(payload) };
        const signature = leader.crypto.sign(
          claimBytes({ env: leader, id: 0 }, "pre-prepare", claim),
        );
        const value = { header: { ...claim, signature }, payload };
        leader.send(1, wrapShared(leader, 0, { $case: "prePrepare", value }));
        sim.run(50);
        return Buffer.from(claim.digest);
      };
      const first = offer(Uint8Array.of(1));
      sim.powerOff([1]);
      const votes = sim.record(({ from, kind }) => from === 1 && kind === firstVote);
      sim.start(1);
      sim.run(20);
      offer(Uint8Array.of(2));
      const claims = votes.map(valueOf).map((vote) => vote.claim ?? vote);
      const backed = claims.filter(({ position }) => position === next);
      assert.ok(backed.length > 0);
      for (const { digest } of backed) assert.deepEqual(Buffer.from(digest), first);
    });

    test("a NEW-VIEW that is short of a quorum, or counts one replica twice, is refused", () => {
      const { sim, client } = warmCluster(protocol, { byzantine: { 1: [] } });
      const sent = sim.record(({ kind }) => kind === "newView");
      sim.drop(({ kind }) => kind === "newView");
      sim.kill(0);
      client.incr("n");
      sim.until("a NEW-VIEW leaves", () => sent.length > 0);
      const leader = sim.puppet(1);
      const real = valueOf(sent[0]);
      const settlesWith = (reports) => {
        const signature = leader.crypto.sign(newViewBytes({ env: leader, id: 0 }, 1, reports));
        const value = { ...real, reports, signature };
        const message = wrapShared(leader, 0, { $case: "newView", value });
        sim.post.forward({ from: 1, to: 2, message });
        sim.run(100);
        return instanceOf(sim, 2).settled;
      };
      const [a, b, c] = real.reports;
      assert.equal(settlesWith([a, b]), false);
      assert.equal(settlesWith([a, b, b]), false);
      assert.equal(settlesWith([a, b, { ...b, sender: c.sender }]), false);
      assert.equal(settlesWith([a, b, c]), true);
    });
  });
}

describe("SBFT's two paths", () => {
  /** The paths that ten calls take, and the longest that one of the last five waits. */
  function tenCalls(sim, client) {
    const before = ["fast-path", "slow-path"].map((name) => countOf(sim, name));
    const waitsMs = Array.from({ length: 10 }, () => {
      const startMs = sim.nowMs;
      sim.finish(client.incr("n"));
      return sim.nowMs - startMs;
    });
    sim.run(50);
    const paths = ["fast", "slow"].filter((path, i) => countOf(sim, `${path}-path`) > before[i]);
    return { paths, firstMs: waitsMs[0], lastMs: waitsMs[9] };
  }

  test("fast with all up, slow with one down, and fast again once it is back", () => {
    const { sim, client } = warmCluster("sbft");
    assert.deepEqual(tenCalls(sim, client).paths, ["fast"]);
    sim.kill(3);
    assert.deepEqual(tenCalls(sim, client).paths, ["slow"]);
    sim.start(3);
    sim.run(2000);
    assert.deepEqual(tenCalls(sim, client).paths, ["fast"]);
  });

  test("the leader stops waiting for a replica that is up but never votes", () => {
    const { sim, client } = warmCluster("sbft");
    sim.drop(({ from, kind }) => from === 3 && kind === "acceptShares");
    const { paths, firstMs, lastMs } = tenCalls(sim, client);
    assert.deepEqual(paths, ["slow"]);
    assert.ok(firstMs - lastMs > 8, `simulated waits of ${firstMs} and ${lastMs} ms`);
  });

  test("a report with a forged certificate is void, and hides no true one", () => {
    loneCommitThenViewChange({ protocol: "sbft", lie: "forgedCertificate" });
  });
});

test("a NEW-VIEW with a full window from each of the most replicas fits a frame", () => {
  const claims = (signatureBytes) =>
    Array.from({ length: windowOf(DEFAULT_RULES) }, (_, i) => ({
      view: 2 ** 20,
      position: 2 ** 40 + i,
      digest: Buffer.alloc(32, 1),
      signature: Buffer.alloc(signatureBytes, 1),
    }));
  const body = encode(ViewChangeReport, {
    low: 0,
    committed: 0,
    accepted: claims(0),
    prepared: claims(96),
  });
  assert.ok(body.length * REPLICAS_MAX <= REPORTS_BYTES_MAX);
  const signature = Buffer.alloc(64, 1);
  const reports = Array(REPLICAS_MAX).fill({ sender: 511, view: 2 ** 20, body, signature });
  const positions = Array(REPLICAS_MAX + 1).fill(2 ** 40);
  const checkpoint = {
    height: 1,
    positions,
    hashes: positions.map(() => Buffer.alloc(32)),
    signature,
  };
  const frame = encode(NewView, { view: 2 ** 20, reports, signature, checkpoint });
  assert.ok(frame.length <= PEER_FRAME_BYTES_MAX);
  assert.equal(decode(NewView, frame).reports.length, REPLICAS_MAX);
});
