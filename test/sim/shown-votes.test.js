/** In a small cluster a Commit shows its votes, which a follower checks in place of a pairing. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { simulate } from "../../dist/sim/simulation.js";

/** The first Commit of a cluster, and a way to ask a follower that has not seen it for a verdict. */
function firstCommit(replicas) {
  const sim = simulate({ protocol: "linear-hybster", replicas });
  let sent;
  sim.drop(({ kind, from, to, message }) => {
    if (kind === "certificate" && from === 0) sent ??= message.body.value.body.value;
    return to === 1;
  });
  sim.finish(sim.client({ home: 0 }).incr("n"));
  const { certifier } = sim.host(1).core.parts.lanes[0].instance;
  function accepts(certificate, votes) {
    let verdict;
    certifier.verifyCertificateLater(certificate, votes, (valid) => (verdict = valid));
    sim.until("the check ends", () => verdict !== undefined);
    return verdict;
  }
  return { certificate: sent.body.value, votes: sent.quorum?.votes, accepts };
}

test("shown votes prove a commit only if a whole quorum made that very signature", () => {
  const { certificate, votes, accepts } = firstCommit(5);
  const [a, b, c] = votes;
  const flipped = (bytes) => bytes.map((byte) => byte ^ 1);
  const lies = {
    none: [certificate, []],
    "too few": [certificate, [a, b]],
    "one signer twice": [certificate, [a, b, b]],
    "an unknown signer": [certificate, [a, b, { ...c, signer: 5 }]],
    "a bad attestation": [certificate, [a, b, { ...c, attestation: flipped(c.attestation) }]],
    "a bad share": [certificate, [a, b, { ...c, share: flipped(c.share) }]],
    "another entry": [{ ...certificate, hash: flipped(certificate.hash) }, votes],
    "another signature": [{ ...certificate, signature: flipped(certificate.signature) }, votes],
  };
  for (const [name, lie] of Object.entries(lies)) assert.equal(accepts(...lie), false, name);
  assert.equal(accepts(certificate, votes), true);
});

test("a large cluster's Commit is the combined signature alone", () => {
  const { certificate, votes, accepts } = firstCommit(9);
  assert.equal(votes, undefined);
  assert.equal(accepts(certificate, votes), true);
});
