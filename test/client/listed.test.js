// Listed receipts from a real cluster, and what its members could forge with their own keys.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { ed25519, ED25519_TORSION_SUBGROUP } from "@noble/curves/ed25519.js";
import { bytesToNumberLE, numberToBytesLE } from "@noble/curves/utils.js";
import { KvClient, ReceiptError, verifyReceipt } from "destiny-bft";
import { verifyReceipt as verifyPortably } from "destiny-bft/verify";
import { withClient } from "../../dist/cli/with-client.js";
import { ed25519Key, verifyEd25519 } from "../../dist/crypto/ed25519.js";
import { loadCluster } from "../../dist/files/json.js";
import { provedBytes } from "../../dist/formats/block-proof.js";
import { fails, run, scratch, succeeds } from "../support/cli.js";
import { startCluster } from "../support/cluster.js";
import { hex } from "../support/keys.js";
import { checkListed, fingerprintOf } from "./outside-verifier.js";

const cwd = scratch();
const readJson = (path) => JSON.parse(readFileSync(path, "utf8"));
const VERIFIERS = [verifyReceipt, verifyPortably];
const KEYS = [1, 2, 3].map((fill) => ed25519Key(Buffer.alloc(32, fill)));

let cluster, clusterJson, client, receipt;

before(async () => {
  cluster = await startCluster();
  clusterJson = readJson(cluster.clusterFile);
  client = await cluster.connect({ proof: "listed" });
  ({ receipt } = await new KvClient(client).put("k", "v"));
});
after(() => cluster.close());

const withProof = (base, fields) => ({ ...base, proof: { ...base.proof, ...fields } });

/** The cluster with other identity keys, what they would sign, and the receipt that they would give. */
function clusterWith(keys, fields = {}) {
  const replicas = clusterJson.replicas.map((r, id) => ({ ...r, identityKey: hex(keys[id]) }));
  const json = { ...clusterJson, replicas, ...fields };
  const { domain, fingerprint } = loadCluster(json);
  const { height, resultsRoot, digest } = receipt.proof;
  const [root, sum] = [resultsRoot, digest].map((text) => Buffer.from(text, "hex"));
  return {
    json,
    bytes: (kind = "listed") =>
      provedBytes(domain, kind, { height, resultsRoot: root, digest: sum }),
    signedBy(...pairs) {
      const signatures = pairs.map(([replica, bytes]) => ({ replica, signature: hex(bytes) }));
      return withProof({ ...receipt, cluster: fingerprint }, { signatures });
    },
  };
}

function accepts(verifier, candidate, json) {
  try {
    return verifier(candidate, json).height === candidate.proof.height;
  } catch (error) {
    if (error instanceof ReceiptError) return false;
    throw error;
  }
}

test("results, refusals and access commands get listed receipts that name their signers", async () => {
  const refusal = await new KvClient(client).incr("k").catch((error) => error);
  const grant = await client.access.add({ key: "ab".repeat(32), name: "auditor", role: "reader" });
  for (const listed of [receipt, refusal.receipt, grant.receipt]) {
    assert.equal(listed.format, "destiny-listed-receipt");
    const proved = verifyReceipt(listed, clusterJson);
    assert.equal(new Set(proved.signers).size, 2);
    assert.equal(proved.failed, listed === refusal.receipt);
    assert.deepEqual(verifyPortably(listed, clusterJson), proved);
    assert.deepEqual(checkListed(listed, fingerprintOf(clusterJson), clusterJson), proved.signers);
  }
});

test("a client that asks for nothing gets threshold receipts beside one that lists", async () => {
  const plain = await cluster.connect();
  const puts = [plain, client].map((each) => new KvClient(each).put("k", "v"));
  const receipts = (await Promise.all(puts)).map((result) => result.receipt);
  assert.deepEqual(
    receipts.map((each) => [each.format, "signers" in verifyReceipt(each, clusterJson)]),
    [
      ["destiny-receipt", false],
      ["destiny-listed-receipt", true],
    ],
  );
  await assert.rejects(cluster.connect({ proof: "none" }), /"threshold" or "listed"/);
});

test("a listed proof needs exactly f + 1 good signatures by distinct replicas of its cluster", () => {
  const publicKeys = KEYS.map(({ publicKey }) => publicKey);
  const { json, bytes, signedBy } = clusterWith(publicKeys);
  const by = (id, message = bytes()) => [id, KEYS[id].sign(message)];
  const other = clusterWith(publicKeys, { created: "2020-01-01T00:00:00.000Z" });
  const good = signedBy(by(0), by(2));
  const forgeries = {
    none: signedBy(),
    "too few": signedBy(by(0)),
    "too many": signedBy(by(0), by(1), by(2)),
    "one signer twice": signedBy(by(0), by(0)),
    "out of order": signedBy(by(2), by(0)),
    "one signature under two names": signedBy(by(0), [1, by(0)[1]]),
    "an unknown signer": signedBy(by(0), [3, by(2)[1]]),
    "a changed signature": signedBy(by(0), [2, by(2)[1].map((byte, i) => (i ? byte : byte ^ 1))]),
    "a short signature": signedBy(by(0), [2, by(2)[1].subarray(1)]),
    "another purpose": signedBy(by(0, bytes("threshold")), by(2, bytes("threshold"))),
    "another cluster's signatures": signedBy(by(0, other.bytes()), by(2, other.bytes())),
    "another cluster's receipt": other.signedBy(by(0, other.bytes()), by(2, other.bytes())),
    "another height": withProof(good, { height: good.proof.height + 1 }),
    "another digest": withProof(good, { digest: "00".repeat(32) }),
    "another result": { ...good, result: "00" },
    "the other format": { ...good, format: "destiny-receipt" },
    "a field of the other format": withProof(good, { signature: "00".repeat(96) }),
    "a huge list": withProof(good, { signatures: new Array(2 ** 20).fill(0) }),
  };
  for (const verifier of VERIFIERS) {
    // First, so that what a verifier remembers of good signatures is put to the test too.
    assert.deepEqual(verifier(good, json).signers, [0, 2]);
    for (const [name, forged] of Object.entries(forgeries))
      assert.equal(accepts(verifier, forged, json), false, name);
  }

  const old = clusterWith(publicKeys, { version: 1, created: undefined, app: undefined });
  const listedInOld = old.signedBy(by(0, old.bytes()), by(2, old.bytes()));
  for (const verifier of VERIFIERS) assert.equal(accepts(verifier, listedInOld, old.json), false);
});

test("both verifiers give libsodium's verdict on signatures at the edges of Ed25519", () => {
  const { Point } = ed25519;
  const [ORDER, FIELD] = [Point.Fn.ORDER, Point.Fp.ORDER];
  const small = ED25519_TORSION_SUBGROUP.map((text) => Point.fromHex(text));
  const pointOf = (scalar, torsion) => Point.BASE.multiplyUnsafe(scalar).add(torsion).toBytes();
  const plain = (scalar) => ({ scalar, bytes: pointOf(scalar, Point.ZERO) });
  // Of mixed order, of small order, and the identity in its two other encodings.
  const odd = (scalar) => [
    ...small.slice(1).map((torsion) => ({ scalar, bytes: pointOf(scalar, torsion) })),
    ...small.map((torsion) => ({ scalar: 0n, bytes: torsion.toBytes() })),
    ...[FIELD + 1n, 2n ** 255n + 1n].map((y) => ({ scalar: 0n, bytes: numberToBytesLE(y, 32) })),
  ];
  const cases = [
    { key: plain(5n), nonce: plain(7n) },
    { key: plain(5n), nonce: plain(7n), excess: ORDER },
    ...odd(7n).map((nonce) => ({ key: plain(5n), nonce })),
    ...odd(5n).flatMap((key) => [7n, 8n, 9n].map((r) => ({ key, nonce: plain(r) }))),
    ...odd(7n).map((nonce) => ({ key: odd(5n)[3], nonce })),
  ];
  const verdicts = cases.map(({ key, nonce, excess = 0n }, i) => {
    const { json, bytes, signedBy } = clusterWith([
      key.bytes,
      KEYS[1].publicKey,
      KEYS[2].publicKey,
    ]);
    const hashed = createHash("sha512").update(nonce.bytes).update(key.bytes).update(bytes());
    const s = (nonce.scalar + bytesToNumberLE(hashed.digest()) * key.scalar) % ORDER;
    const signature = Buffer.concat([nonce.bytes, numberToBytesLE(s + excess, 32)]);
    const expected = verifyEd25519(key.bytes, bytes(), signature);
    const candidate = signedBy([0, signature], [1, KEYS[1].sign(bytes())]);
    for (const verifier of VERIFIERS)
      assert.equal(accepts(verifier, candidate, json), expected, `case ${i}`);
    return expected;
  });
  assert.deepEqual(verdicts.slice(0, 2), [true, false]);
});

test("commands save the kind of receipt that they are told to, and verify reads both", async () => {
  const cli = (...args) => run([...args, "--dir", cluster.dir], { cwd });
  const saved = async (...flags) => {
    await succeeds(cli("put", "k", "v", "--receipt", "r.json", "--timeout", "60", ...flags));
    return readJson(join(cwd, "r.json"));
  };
  const listed = await saved("--proof", "listed");
  const signers = listed.proof.signatures.map(({ replica }) => replica);
  const printed = await succeeds(cli("verify", "r.json"));
  assert.match(printed, new RegExp(`Signers +replicas ${signers.join(", ")}\n`));
  assert.equal((await saved()).format, "destiny-receipt");

  const short = withProof(listed, { signatures: listed.proof.signatures.slice(1) });
  writeFileSync(join(cwd, "short.json"), JSON.stringify(short));
  await fails(cli("verify", "short.json"), 1, /did not sign/);
  await fails(cli("get", "k", "--proof", "none"), 2, /threshold, listed/);
});

test("a command that saves no receipt takes the quicker proof by itself", async () => {
  const flags = { dir: cluster.dir, timeout: 60 };
  const answer = await withClient(flags, (connected) => new KvClient(connected).get("k"));
  assert.equal(answer.receipt.format, "destiny-listed-receipt");
});

test("a version 1 cluster answers a client that would list with threshold receipts", async (t) => {
  const old = await startCluster(t, { version: 1 });
  const answer = await new KvClient(await old.connect({ proof: "listed" })).put("k", "v");
  assert.equal(answer.receipt.format, "destiny-receipt");
  assert.equal(verifyReceipt(answer.receipt, old.clusterFile).signers, undefined);
});
