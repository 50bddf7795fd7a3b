/**
 * BLS12-381 through blst: keys in G1, signatures in G2, and the ciphersuite
 * BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_. A share is a signature under a share of a key.
 */
import { PublicKey, SecretKey, Signature, verify } from "@chainsafe/blst";

const PUBLIC_KEY_BYTES = 48;
export const BLS_SIGNATURE_BYTES = 96;

export function blsSigner(secret: Uint8Array): (message: Uint8Array) => Uint8Array {
  const key = SecretKey.fromBytes(secret);
  return (message) => key.sign(message).toBytes();
}

/** Undefined unless `secret` is a scalar from 1 to the group order. */
export function blsPublicKey(secret: Uint8Array): Uint8Array | undefined {
  try {
    return SecretKey.fromBytes(secret).toPublicKey().toBytes();
  } catch {
    return undefined;
  }
}

/** Undefined unless it is a compressed point of the subgroup, other than the identity. */
export function parsePublicKey(bytes: Uint8Array): PublicKey | undefined {
  if (bytes.length !== PUBLIC_KEY_BYTES) return undefined;
  try {
    return PublicKey.fromBytes(bytes, true);
  } catch {
    return undefined;
  }
}

export type BlsVerifier = (message: Uint8Array, signature: Uint8Array) => boolean;

/** Parses the key once, on first use. A bad key accepts nothing, and no input throws. */
export function blsVerifier(publicKey: Uint8Array): BlsVerifier {
  let key: PublicKey | undefined;
  return (message, signature) => {
    key ??= parsePublicKey(publicKey);
    // blst also takes the uncompressed form, which would give one signature two encodings.
    if (key === undefined || signature.length !== BLS_SIGNATURE_BYTES) return false;
    try {
      // blst checks for the subgroup and the identity only when asked.
      return verify(message, key, Signature.fromBytes(signature, true, true));
    } catch {
      return false;
    }
  };
}
