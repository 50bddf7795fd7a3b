/** Feldman commitments: a polynomial's coefficients times the generator. All of this is public. */
import { aggregatePublicKeys, type PublicKey } from "@chainsafe/blst";
import { GROUP_ORDER, scaleOf } from "./lagrange.js";

/** One point per coefficient, the constant first. Each must have passed `parsePublicKey`. */
export type Commitment = readonly PublicKey[];

function times(point: PublicKey, factor: bigint): PublicKey {
  let product = point;
  for (const bit of factor.toString(2).slice(1)) {
    product = aggregatePublicKeys(bit === "1" ? [product, product, point] : [product, product]);
  }
  return product;
}

/** The commitment to the sum of two polynomials of one degree. */
export function addCommitments(a: Commitment, b: Commitment): Commitment {
  return a.map((point, i) => aggregatePublicKeys([point, b[i] as PublicKey]));
}

/** The public key of a replica's share. */
export function publicShareOf(commitment: Commitment, replica: number): Uint8Array {
  const x = BigInt(replica + 1);
  return commitment
    .reduceRight((sum, point) => aggregatePublicKeys([times(sum, x), point]))
    .toBytes();
}

export function groupKeyOf([constant]: Commitment, replicas: number): Uint8Array {
  return times(constant as PublicKey, scaleOf(replicas) % GROUP_ORDER).toBytes();
}
