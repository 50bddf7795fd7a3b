import assert from "node:assert/strict";
import { test } from "node:test";
import { QuorumCollector } from "../../dist/core/certificates/quorum-collector.js";

const STATEMENT = Uint8Array.of(7);
const [GOOD, BAD] = [Uint8Array.of(1), Uint8Array.of(0)];

/** Three good shares make a proof, which is the list of their replicas. `settle` ends one combining. */
function collecting({ listening = true } = {}) {
  const jobs = [];
  const scheme = {
    threshold: 3,
    combine(statement, shares, done) {
      assert.deepEqual([statement, shares.length], [STATEMENT, 3]);
      const culprits = shares.filter(({ share }) => share[0] === 0).map(({ replica }) => replica);
      const proof = shares.map(({ replica }) => replica).join();
      jobs.push(() => done(culprits.length > 0 ? undefined : proof, culprits));
    },
  };
  const heard = { proofs: [], refused: [], wanted: true };
  const listener = {
    proved: (proof) => heard.proofs.push(proof),
    refused: (replica) => heard.refused.push(replica),
    wanted: () => heard.wanted,
  };
  const collector = new QuorumCollector(scheme, STATEMENT, listening ? listener : undefined);
  const add = (share, ...replicas) => replicas.forEach((id) => collector.add(id, share));
  return { collector, listener, heard, jobs, add, settle: () => jobs.shift()() };
}

test("a proof needs shares of as many replicas as the threshold, and is made once", () => {
  const { collector, heard, jobs, add, settle } = collecting();
  add(GOOD, 0, 1, 1, 0);
  assert.deepEqual([collector.full, jobs.length], [false, 0]);
  add(GOOD, 2, 3);
  assert.deepEqual([collector.full, jobs.length, heard.proofs], [true, 1, []]);
  settle();
  add(GOOD, 4);
  assert.deepEqual([heard.proofs, heard.refused, jobs.length], [["0,1,2"], [], 0]);
});

test("a culprit is named, and gets no second try", () => {
  const { collector, heard, jobs, add, settle } = collecting();
  add(BAD, 0);
  add(GOOD, 1, 2);
  settle();
  assert.deepEqual(heard.refused, [0]);
  assert.deepEqual(
    [0, 1, 3].map((id) => collector.shareOf(id)),
    ["refused", "held", "none"],
  );
  add(GOOD, 0);
  assert.deepEqual([collector.full, jobs.length], [false, 0]);
  add(GOOD, 3);
  settle();
  assert.deepEqual([heard.proofs, heard.refused], [["1,2,3"], [0]]);
});

test("shares that came during a failed attempt are tried at once", () => {
  const { heard, add, settle } = collecting();
  add(BAD, 0, 1);
  add(GOOD, 2, 3, 4);
  settle();
  settle();
  assert.deepEqual([heard.proofs, heard.refused], [["2,3,4"], [0, 1]]);
});

test("a share is kept as it came, whatever becomes of its frame", () => {
  const { heard, add, settle } = collecting();
  const frame = Uint8Array.of(1);
  add(frame, 0);
  frame[0] = 0;
  add(GOOD, 1, 2);
  settle();
  assert.deepEqual(heard.proofs, ["0,1,2"]);
});

test("without a listener it only gathers, and the first listener gets the proof", () => {
  const { collector, listener, heard, jobs, add, settle } = collecting({ listening: false });
  add(BAD, 0);
  add(GOOD, 1, 2, 3);
  assert.deepEqual([collector.full, jobs.length], [true, 0]);
  collector.combine(listener);
  collector.combine({ proved: () => assert.fail("the second listener was told") });
  settle();
  settle();
  assert.deepEqual([heard.proofs, jobs.length], [["1,2,3"], 0]);
});

test("what is no longer wanted is not combined", () => {
  const { heard, jobs, add } = collecting();
  heard.wanted = false;
  add(GOOD, 0, 1, 2);
  assert.equal(jobs.length, 0);
});

test("what stops being wanted while it is combined is not reported, good or bad", () => {
  for (const first of [GOOD, BAD]) {
    const { heard, jobs, add, settle } = collecting();
    add(first, 0);
    add(GOOD, 1, 2, 3);
    heard.wanted = false;
    settle();
    assert.deepEqual([heard.proofs, heard.refused, jobs.length], [[], [], 0]);
  }
});
