/** Shamir's sharing over the scalars of BLS12-381. Only key generation loads this file. */
import { randomBytes } from "node:crypto";
import { mapHashToField } from "@noble/curves/abstract/modular.js";
import { bls12_381_Fr as Fr } from "@noble/curves/bls12-381.js";
import { defined } from "../formats/assert.js";
import { blsPublicKey } from "./bls.js";

export { Fr };

/** Coefficients, the constant first. Its length is the threshold. */
export type Polynomial = readonly bigint[];

/** From 1 to the group order, with negligible bias. */
function randomScalar(): bigint {
  return Fr.fromBytes(mapHashToField(randomBytes(64), Fr.ORDER));
}

export function randomPolynomial(threshold: number): Polynomial {
  return Array.from({ length: threshold }, randomScalar);
}

export function shareOf(polynomial: Polynomial, replica: number): bigint {
  const x = BigInt(replica + 1);
  return polynomial.reduceRight((sum, coefficient) => Fr.add(Fr.mul(sum, x), coefficient), 0n);
}

/** The generator times a secret scalar, which blst computes in constant time. */
export function publicKeyOf(scalar: bigint): Uint8Array {
  return defined(blsPublicKey(Fr.toBytes(scalar)), "the public key of a random scalar");
}
