/** A replica's Ed25519, through libsodium: libraries disagree on edge cases, and replicas must not. */
import { randomBytes } from "node:crypto";
import sodium from "sodium-native";

const KEY_BYTES = 32;
const SIGNATURE_BYTES = 64;

export interface Ed25519Key {
  readonly publicKey: Uint8Array;
  readonly sign: (message: Uint8Array) => Uint8Array;
}

/** A secret key is RFC 8032's 32-byte seed. */
export function randomSeed(): Uint8Array {
  return new Uint8Array(randomBytes(KEY_BYTES));
}

export function ed25519Key(seed: Uint8Array): Ed25519Key {
  const publicKey = Buffer.alloc(KEY_BYTES);
  const secretKey = Buffer.alloc(2 * KEY_BYTES);
  sodium.crypto_sign_seed_keypair(publicKey, secretKey, seed);
  return {
    publicKey,
    sign(message) {
      const signature = Buffer.allocUnsafe(SIGNATURE_BYTES);
      sodium.crypto_sign_detached(signature, message, secretKey);
      return signature;
    },
  };
}

export function verifyEd25519(
  publicKey: Uint8Array,
  message: Uint8Array,
  signature: Uint8Array,
): boolean {
  // sodium-native ignores bytes past the 64th, and throws when there are too few.
  if (signature.length !== SIGNATURE_BYTES || publicKey.length !== KEY_BYTES) return false;
  return sodium.crypto_sign_verify_detached(signature, message, publicKey);
}
