// Each test shows what a library lets through, and then that our wrapper does not.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { aggregateSignatures, PublicKey, Signature } from "@chainsafe/blst";
import sodium from "sodium-native";
import { blsPublicKey, blsSigner, blsVerifier, parsePublicKey } from "../../dist/crypto/bls.js";
import { ed25519Key, verifyEd25519 } from "../../dist/crypto/ed25519.js";
import { seal, sealingKey } from "../../dist/crypto/sealed-box.js";
import { sha256 } from "../../dist/crypto/sha256.js";
import { hex } from "../support/keys.js";

const message = Buffer.from("abc");
const secret = Buffer.alloc(32, 1);
const signature = blsSigner(secret)(message);
const verify = blsVerifier(blsPublicKey(secret));

/** Nearly every point of either curve lies outside its subgroup. */
function smallPoint(Type, length) {
  const bytes = Buffer.alloc(length);
  bytes[0] = 0x80;
  for (bytes[length - 1] = 1; ; bytes[length - 1]++) {
    try {
      return Type.fromBytes(bytes);
    } catch {
      continue;
    }
  }
}

test("blst parses points outside the subgroup", () => {
  const stray = smallPoint(Signature, 96);
  assert.throws(() => stray.sigValidate(), /not in group/i);
  const shifted = aggregateSignatures([Signature.fromBytes(signature), stray]);
  assert.ok(verify(message, signature));
  assert.ok(!verify(message, shifted.toBytes()));
  assert.equal(parsePublicKey(smallPoint(PublicKey, 48).toBytes()), undefined);
});

test("blst parses the identity as a key and as a signature", () => {
  const identity = (length) => Buffer.concat([Buffer.of(0xc0), Buffer.alloc(length - 1)]);
  assert.ok(PublicKey.fromBytes(identity(48)) && Signature.fromBytes(identity(96)));
  assert.equal(parsePublicKey(identity(48)), undefined);
  assert.ok(!blsVerifier(identity(48))(message, identity(96)));
  assert.ok(!verify(message, identity(96)));
});

test("blst parses a second, uncompressed encoding of a signature", () => {
  const long = Signature.fromBytes(signature).toBytes(false);
  assert.equal(hex(Signature.fromBytes(long).toBytes()), hex(signature));
  assert.ok(!verify(message, long));
});

test("sodium-native accepts a long signature and throws on a short one", () => {
  const { publicKey, sign } = ed25519Key(secret);
  const [long, short] = [Buffer.concat([sign(message), message]), sign(message).subarray(1)];
  assert.ok(sodium.crypto_sign_verify_detached(long, message, publicKey));
  assert.throws(() => sodium.crypto_sign_verify_detached(short, message, publicKey));
  assert.ok(verifyEd25519(publicKey, message, sign(message)));
  assert.ok(!verifyEd25519(publicKey, message, long));
  assert.ok(!verifyEd25519(publicKey, message, short));
  assert.ok(!verifyEd25519(publicKey.subarray(1), message, sign(message)));
});

test("an Ed25519 key of small order, which would fit every message, is refused", () => {
  const identity = Buffer.concat([Buffer.of(1), Buffer.alloc(31)]);
  assert.ok(!verifyEd25519(identity, message, Buffer.concat([identity, Buffer.alloc(32)])));
});

test("Ed25519 and SHA-256 match the vectors of RFC 8032 and FIPS 180", () => {
  const seed = "9d61b19deffd5a60ba844af492ec2cc44449c5697b326919703bac031cae7f60";
  const { publicKey, sign } = ed25519Key(Buffer.from(seed, "hex"));
  assert.equal(hex(publicKey), "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a");
  assert.match(hex(sign(new Uint8Array(0))), /^e5564300c360ac729086e2cc806e828a.*8e7a100b$/);
  assert.match(hex(sha256(message)), /^ba7816bf8f01cfea414140de5dae2223/);
});

test("a sealed box opens for its recipient only, and a key that hides nothing is refused", () => {
  const [owner, other] = [sealingKey(randomBytes(32)), sealingKey(randomBytes(32))];
  const box = seal(message, owner.publicKey);
  assert.equal(hex(owner.open(box)), hex(message));
  assert.equal(other.open(box), undefined);
  assert.equal(owner.open(box.subarray(0, 10)), undefined);
  assert.equal(seal(message, new Uint8Array(32)), undefined);
});
