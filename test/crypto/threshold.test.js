import assert from "node:assert/strict";
import { test } from "node:test";
import { bls12_381 } from "@noble/curves/bls12-381.js";
import fc from "fast-check";
import { blsSigner } from "../../dist/crypto/bls.js";
import { runJob } from "../../dist/crypto/contract.js";
import { createCrypto } from "../../dist/crypto/create-crypto.js";
import { dealKeys } from "../../dist/crypto/deal.js";
import { GROUP_ORDER, scaledCoefficients, scaleOf } from "../../dist/crypto/lagrange.js";
import { PROTOCOL_NAMES, replicasMin, thresholdsOf } from "../../dist/formats/protocols.js";
import { hex } from "../support/keys.js";

const message = Buffer.from("block 7");
const range = (length, first = 0) => Array.from({ length }, (_, i) => first + i);

function deal(protocol, replicas) {
  const { publicKeys, secrets } = structuredClone(dealKeys(protocol, replicas));
  const sharesOf = (key, ids) =>
    ids.map((replica) => {
      const own = secrets[replica];
      const secret = key === "trusted" ? own.signer.share : own.replica.shares[key];
      return { replica, share: blsSigner(secret)(message) };
    });
  return { publicKeys, secrets, sharesOf, crypto: createCrypto(publicKeys) };
}

test("under every protocol and key, a threshold of shares signs and one fewer cannot", () => {
  for (const protocol of PROTOCOL_NAMES) {
    const replicas = replicasMin(protocol) + 2;
    const { crypto, sharesOf, publicKeys } = deal(protocol, replicas);
    const thresholds = thresholdsOf(protocol, replicas);
    assert.deepEqual(Object.keys(publicKeys.groupKeys).sort(), Object.keys(thresholds).sort());
    for (const [key, threshold] of Object.entries(thresholds)) {
      const shares = sharesOf(key, range(threshold, replicas - threshold));
      const signature = crypto.combine(key, shares);
      assert.ok(crypto.verifyGroup(key, message, signature), `${protocol} ${key}`);
      assert.ok(!crypto.verifyGroup(key, Buffer.from("block 8"), signature));
      assert.ok(!crypto.verifyGroup(key, message, crypto.combine(key, shares.slice(1))));
      for (const other of ["execution", "trusted", "fast", "slow"].filter((k) => k !== key)) {
        assert.ok(!crypto.verifyGroup(other, message, signature));
      }
    }
  }
});

for (const replicas of [3, 4, 19, 49, 301]) {
  test(`at N = ${replicas}, any quorum gives the one signature, which @noble/curves accepts`, () => {
    const { crypto, sharesOf, publicKeys } = deal("destiny", replicas);
    const { trusted: quorum } = thresholdsOf("destiny", replicas);
    const all = sharesOf("trusted", range(replicas));
    const signature = crypto.combine("trusted", all.slice(0, quorum));
    const subsets = fc.shuffledSubarray(all, { minLength: quorum, maxLength: quorum });
    for (const shares of fc.sample(subsets, { seed: replicas, numRuns: 4 })) {
      assert.equal(hex(crypto.combine("trusted", shares)), hex(signature));
    }
    const bls = bls12_381.longSignatures;
    const point = bls.hash(message, "BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_");
    assert.ok(bls.verify(signature, point, publicKeys.groupKeys.trusted));
    const tooFew = crypto.combine("trusted", all.slice(1, quorum));
    assert.ok(!bls.verify(tooFew, point, publicKeys.groupKeys.trusted));
  });
}

test("whole-number coefficients equal Δ times those computed in the field", () => {
  const { Fr } = bls12_381.fields;
  assert.equal(GROUP_ORDER, Fr.ORDER);
  const signers = fc
    .integer({ min: 3, max: 200 })
    .chain((n) => fc.tuple(fc.constant(n), fc.subarray(range(n), { minLength: 1 })));
  const agree = ([replicas, ids]) => {
    const expected = ids.map((own) => {
      let [above, below] = [Fr.create(scaleOf(replicas)), 1n];
      for (const id of ids.filter((other) => other !== own)) {
        above = Fr.mul(above, BigInt(id + 1));
        below = Fr.mul(below, Fr.create(BigInt(id - own)));
      }
      return Fr.div(above, below);
    });
    const found = scaledCoefficients(replicas, ids).map((c) => Fr.create(c));
    assert.deepEqual(found, expected);
  };
  fc.assert(fc.property(signers, agree), { numRuns: 20, seed: 1 });
});

test("combining stays right once more signer sets have passed than are cached", () => {
  const { crypto, sharesOf } = deal("destiny", 9);
  const all = sharesOf("execution", range(9));
  const sets = range(512)
    .map((bits) => all.filter(({ replica }) => (bits >> replica) & 1))
    .filter((shares) => shares.length === 5);
  const results = [...sets, ...sets].map((shares) => hex(crypto.combine("execution", shares)));
  assert.equal(sets.length, 126);
  assert.equal(new Set(results).size, 1);
});

test("a checked combination names exactly the senders of bad shares", () => {
  const { crypto, sharesOf } = deal("destiny", 7);
  const shares = sharesOf("execution", [0, 2, 3, 6]);
  const job = { kind: "combine-checked", key: "execution", message, shares };
  assert.deepEqual(runJob(crypto, job).culprits, []);
  const identity = Uint8Array.from(range(96), (i) => (i === 0 ? 0xc0 : 0));
  for (const bad of [shares[0].share, identity, new Uint8Array(96), new Uint8Array(0)]) {
    const spoiled = shares.map((s) => (s.replica >= 3 ? { ...s, share: bad } : s));
    const result = runJob(crypto, { ...job, shares: spoiled });
    assert.deepEqual(result, { signature: undefined, culprits: [3, 6] });
  }
});

test("repeated, unknown or no signers combine to nothing", () => {
  const { crypto, sharesOf } = deal("destiny", 3);
  const [first, second] = sharesOf("execution", [0, 1]);
  for (const replica of [0, 3, -1, 0.5, NaN]) {
    assert.equal(crypto.combine("execution", [first, { ...second, replica }]), undefined);
  }
  assert.equal(crypto.combine("execution", []), undefined);
});

test("a replica signs as itself alone, and has no share of the vote key", () => {
  const { publicKeys, secrets } = deal("destiny", 3);
  const crypto = createCrypto(publicKeys, secrets[1].replica);
  const [signature, share] = [crypto.sign(message), crypto.signShare("execution", message)];
  for (const id of [-1, 0, 1, 2, 3]) {
    assert.equal(crypto.verifyReplica(id, message, signature), id === 1);
    assert.equal(crypto.verifyShare("execution", id, message, share), id === 1);
    assert.equal(crypto.verifySigner(id, message, signature), false);
  }
  assert.throws(() => crypto.signShare("trusted", message), /share of that key is missing/);
});

test("no bytes make a check throw or pass", () => {
  const { crypto } = deal("sbft", 4);
  const bytes = fc
    .constantFrom(0, 31, 32, 48, 63, 64, 65, 96, 192)
    .chain((n) => fc.uint8Array({ minLength: n, maxLength: n }));
  const refused = (key, signature) => {
    crypto.combine("slow", [{ replica: 0, share: signature }]);
    assert.ok(!crypto.verifyClient(key, message, signature));
    assert.ok(!crypto.verifyReplica(0, message, signature));
    assert.ok(!crypto.verifyShare("fast", 0, message, signature));
    assert.ok(!crypto.verifyGroup("slow", message, signature));
  };
  fc.assert(fc.property(bytes, bytes, refused), { numRuns: 500, seed: 1 });
});
