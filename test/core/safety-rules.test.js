/** Each rule on both sides of its bounds. view-decisions.test.js has the choices of a new view. */
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import * as hybster from "../../dist/core/consensus/hybster/safety.js";
import * as pbft from "../../dist/core/consensus/pbft/safety.js";
import * as sbft from "../../dist/core/consensus/sbft/safety.js";
import * as slotted from "../../dist/core/consensus/slotted/safety.js";

const DEPTH = 2;
const [A, B] = [Uint8Array.of(0xa), Uint8Array.of(0xb)];

describe("Hybster", () => {
  const tipAt = (view, position) => ({ view, position, hash: Uint8Array.of(position) });
  const headerAt = (view, position) => ({ view, position, previous: Uint8Array.of(position - 1) });
  const signed = ({ view, position }) => tipAt(view, position);
  const commit = { start: false, ...tipAt(1, 5) };
  const start = { ...commit, start: true };

  function replica(view, certificate, ...headers) {
    const tip = signed(headers.at(-1) ?? certificate);
    return { view, certifiedTip: { certificate, headers }, tip };
  }

  function promise(issuer, view, lastVote) {
    const { view: lastShareView, step: lastShareStep } = hybster.rank(lastVote);
    return { issuer, view, lastShareView, lastShareStep };
  }

  test("a certified tip has up to P signed headers that follow a commit in its view", () => {
    const holds = (certificate, headers, verify = signed) =>
      hybster.isCertifiedTip({ certificate, headers }, DEPTH, verify);
    const [six, seven, eight] = [6, 7, 8].map((position) => headerAt(1, position));
    assert.ok(holds(start, []) && holds(commit, [six, seven]));
    assert.ok(!holds(start, [six]));
    assert.ok(!holds(commit, [six, seven, eight]));
    assert.ok(!holds(commit, [{ ...six, position: 7 }]));
    assert.ok(!holds(commit, [{ ...six, view: 2 }]));
    assert.ok(!holds(commit, [{ ...six, previous: B }]));
    assert.ok(!holds(commit, [six, seven], (h) => (h === six ? undefined : signed(h))));
  });

  test("a replica votes only for its tip's successor, in a settled view, within P of a commit", () => {
    const [six, seven, eight] = [6, 7, 8].map((position) => headerAt(1, position));
    assert.ok(hybster.mayVote(replica(1, commit, six), seven, DEPTH));
    assert.ok(!hybster.mayVote(replica(1, commit, six, seven), eight, DEPTH));
    assert.ok(!hybster.mayVote(replica(1, commit), seven, DEPTH));
    assert.ok(!hybster.mayVote(replica(1, start), six, DEPTH));
    assert.ok(!hybster.mayVote(replica(2, commit), six, DEPTH));
  });

  test("only votes on the very tip count toward its certificate", () => {
    const tip = tipAt(1, 6);
    const withOther = (other) =>
      hybster.quorumFor(
        tip,
        new Map([
          [0, tip],
          [1, other],
        ]),
        2,
      );
    assert.equal(withOther(tip).length, 2);
    for (const change of [{ hash: B }, { view: 0 }, { position: 5 }]) {
      assert.equal(withOther({ ...tip, ...change }), undefined);
    }
  });

  test("a view starts only from an earlier tip that reaches the last vote of a whole quorum", () => {
    const tip = tipAt(1, 5);
    const withOther = (other) => hybster.mayStart(3, tip, [promise(0, 3, tip), other], 2);
    assert.ok(withOther(promise(1, 3, tip)) && withOther(promise(1, 3, tipAt(0, 9))));
    assert.ok(!withOther(promise(1, 3, tipAt(1, 6))));
    assert.ok(!withOther(promise(1, 3, tipAt(2, 0))));
    assert.ok(!withOther(promise(1, 2, tip)));
    assert.ok(!withOther(promise(0, 3, tip)));
    assert.ok(!hybster.mayStart(1, tip, [promise(0, 1, tip), promise(1, 1, tip)], 2));
  });

  test("a start commits nothing, and undoes neither a view nor a commit", () => {
    assert.deepEqual([commit, start].map(hybster.commits), [true, false]);
    assert.ok(hybster.mayAdopt(start, 1, 5));
    assert.ok(!hybster.mayAdopt(start, 2, 5));
    assert.ok(!hybster.mayAdopt(start, 1, 6));
  });
});

describe("PBFT and SBFT", () => {
  const state = { view: 5, viewStart: 10, committed: 10, high: 20 };
  const slotAt = (position, ...accepted) => ({ position, accepted });
  const rivals = [1, 2, 3].map((view) => ({ view, digest: Uint8Array.of(view) }));

  test("a fresh digest is accepted within the window and the pipeline, three to a slot", () => {
    const accepts = (slot, changes, digest = A) =>
      slotted.mayAccept({ ...state, ...changes }, slot, digest, DEPTH);
    assert.ok(accepts(slotAt(12)) && !accepts(slotAt(13)));
    assert.ok(accepts(slotAt(20), { committed: 20 }) && !accepts(slotAt(21), { committed: 20 }));
    assert.ok(accepts(slotAt(11, ...rivals.slice(1))) && !accepts(slotAt(11, ...rivals)));
    assert.ok(accepts(slotAt(11, ...rivals), {}, rivals[0].digest));
    // What a view inherits is bound by the window alone.
    assert.ok(accepts(slotAt(15, ...rivals), { viewStart: 15 }));
  });

  test("a slot has one digest in a view", () => {
    const slot = slotAt(11, { view: 5, digest: A });
    assert.ok(slotted.isOnlyDigest(slot, 5, A) && slotted.isOnlyDigest(slot, 6, B));
    assert.ok(!slotted.isOnlyDigest(slot, 5, B));
    assert.ok(!slotted.isOnlyDigest(slot, 4, A));
  });

  test("a replica prepares only what it has accepted, and PBFT needs a quorum for each phase", () => {
    const sizes = { replicas: 4, faults: 1, quorum: 3 };
    const votes = (count) => [
      { digest: B, count: 1 },
      { digest: A, count },
    ];
    assert.ok(pbft.isPrepared(A, votes(3), sizes) && !pbft.isPrepared(A, votes(2), sizes));
    assert.equal(pbft.committedDigest(votes(3), sizes), A);
    assert.equal(pbft.committedDigest(votes(2), sizes), undefined);
    assert.ok(sbft.mayCommit(A, { digest: A }));
    for (const accepted of [B, undefined]) {
      assert.ok(!pbft.isPrepared(accepted, votes(3), sizes));
      assert.ok(!sbft.mayCommit(accepted, { digest: A }));
    }
  });
});
