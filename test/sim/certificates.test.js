/** Linear Hybster lists a small quorum's votes, and combines a large one's. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { innermost } from "../../dist/tools/sim/network.js";
import { simulate } from "../support/simulate.js";

const flipped = (bytes) => bytes.map((byte) => byte ^ 1);

/** The first Commit of a cluster, and a way to ask a follower that has not seen it for a verdict. */
function firstCommit(replicas, rules) {
  const sim = simulate({ protocol: "linear-hybster", replicas, rules });
  const sent = sim.record(({ kind, from }) => kind === "certificate" && from === 0);
  sim.drop(({ to }) => to === 1);
  sim.finish(sim.client({ home: 0 }).incr("n"));
  const certificate = innermost(sent[0].message).value;
  const certifier = sim.probe(1).certifier(0);
  function accepts(changes) {
    let verdict;
    certifier.verifyCertificateLater({ ...certificate, ...changes }, (valid) => (verdict = valid));
    sim.until("the check ends", () => verdict !== undefined);
    return verdict;
  }
  return { certificate, accepts };
}

test("listed votes prove a commit only if a whole quorum made them", () => {
  const { certificate, accepts } = firstCommit(5);
  const { signers, attestations, signature, hash } = certificate;
  assert.deepEqual([signers.length, signature.length], [3, 0]);
  const picking = (...places) => ({
    signers: places.map((i) => signers[i]),
    attestations: places.map((i) => attestations[i]),
  });
  const lies = {
    none: picking(),
    "too few": picking(0, 1),
    "one signer twice": picking(0, 1, 1),
    "an unknown signer": { signers: signers.with(2, 5) },
    "a missing attestation": { attestations: attestations.slice(1) },
    "a bad attestation": { attestations: attestations.with(2, flipped(attestations[2])) },
    "another entry": { hash: flipped(hash) },
    "a start in place of a commit": { start: true },
  };
  for (const [name, lie] of Object.entries(lies)) assert.equal(accepts(lie), false, name);
  assert.equal(accepts({}), true);
});

for (const [name, replicas, rules] of [
  ["a large cluster", 9, {}],
  ["a small cluster that lists no votes", 3, { listedVotesMax: 0 }],
]) {
  test(`the Commit of ${name} is the combined signature alone`, () => {
    const { certificate, accepts } = firstCommit(replicas, rules);
    assert.deepEqual([certificate.signers.length, certificate.signature.length], [0, 96]);
    assert.equal(accepts({ signature: flipped(certificate.signature) }), false);
    assert.equal(accepts({}), true);
  });
}

test("a cluster takes only its own form of certificate", () => {
  const [listed, combined] = [firstCommit(5), firstCommit(5, { listedVotesMax: 0 })];
  assert.deepEqual(listed.certificate.hash, combined.certificate.hash);
  assert.equal(listed.accepts(combined.certificate), false);
  assert.equal(combined.accepts(listed.certificate), false);
});
