/**
 * Checks replicas' Ed25519 signatures in a client, which cannot count on libsodium. Node tests the
 * same equation, and this adds libsodium's refusal of weak points, so the verdicts are alike.
 */
import { createPublicKey, type KeyObject, verify } from "node:crypto";

const POINT_BYTES = 32;
const FIELD = 2n ** 255n - 19n;
const ORDER_8_Y = 0x7a03ac9277fdc74ec6cc392cfa53202a0f67100d760b3cba4fd84d3d706a17c7n;
/** The y of each of the eight points of small order. */
const SMALL_ORDER_YS = [0n, 1n, FIELD - 1n, ORDER_8_Y, FIELD - ORDER_8_Y];

/** Of small order, or in a second encoding. */
function isWeak(point: Uint8Array): boolean {
  const y = BigInt.asUintN(255, BigInt(`0x${Buffer.from(point).reverse().toString("hex")}`));
  return y >= FIELD || SMALL_ORDER_YS.includes(y);
}

/** Parses the key once, on first use. No input throws. */
export function clientVerifier(
  publicKey: Uint8Array,
): (message: Uint8Array, signature: Uint8Array) => boolean {
  if (publicKey.length !== POINT_BYTES || isWeak(publicKey)) return () => false;
  const x = Buffer.from(publicKey).toString("base64url");
  let key: KeyObject | undefined;
  return (message, signature) => {
    if (signature.length !== 2 * POINT_BYTES || isWeak(signature.subarray(0, POINT_BYTES)))
      return false;
    key ??= createPublicKey({ key: { kty: "OKP", crv: "Ed25519", x }, format: "jwk" });
    return verify(null, message, key, signature);
  };
}
