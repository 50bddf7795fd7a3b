/** Combines BLS shares. blst's binding can only add points, so this doubles and adds. */
import { aggregateSignatures, Signature } from "@chainsafe/blst";
import { BLS_SIGNATURE_BYTES } from "./bls.js";
import type { Share } from "./contract.js";
import { scaledCoefficients } from "./lagrange.js";

/** A guess: a steady cluster meets few sets of signers, and a miss costs only the arithmetic. */
const PLANS_MAX = 64;
/** In a compressed point's first byte. */
const SIGN_BIT = 0x20;

/** The coefficients of one set of signers, cut into digits of `width` bits. */
interface Plan {
  readonly negative: readonly boolean[];
  readonly width: number;
  /** One digit per share in each row, the most significant row first. */
  readonly rows: readonly Uint8Array[];
}

function planFor(replicas: number, ids: readonly number[]): Plan {
  const coefficients = scaledCoefficients(replicas, ids);
  // Buckets save additions and cost calls into blst, so they pay only among many shares.
  const width = ids.length < 24 ? 1 : 3;
  const digits = coefficients.map((c) => (c < 0n ? -c : c).toString(2 ** width));
  const length = Math.max(...digits.map((text) => text.length));
  const padded = digits.map((text) => text.padStart(length, "0"));
  const rows = Array.from({ length }, (_, row) => Uint8Array.from(padded, (d) => Number(d[row])));
  return { negative: coefficients.map((c) => c < 0n), width, rows };
}

function weightedSum(points: readonly Signature[], { width, rows }: Plan): Signature | undefined {
  let sum: Signature | undefined;
  for (const row of rows) {
    const buckets = Array.from({ length: 2 ** width }, (): Signature[] => []);
    points.forEach((point, i) => buckets[row[i] as number]?.push(point));
    // A digit with several bits set is used once for each, so its bucket is summed first.
    const terms = buckets.map((bucket, digit) =>
      bucket.length > 1 && digit & (digit - 1) ? [aggregateSignatures(bucket)] : bucket,
    );
    for (let bit = width - 1; bit >= 0; bit--) {
      const addends = sum ? [sum, sum] : [];
      terms.forEach((term, digit) => (digit >> bit) & 1 && addends.push(...term));
      if (addends.length > 0) sum = aggregateSignatures(addends);
    }
  }
  return sum;
}

function parseShare(share: Uint8Array, negative: boolean): Signature {
  if (!negative) return Signature.fromBytes(share);
  const negated = Buffer.from(share);
  negated[0] = (share[0] as number) ^ SIGN_BIT;
  return Signature.fromBytes(negated);
}

export class Combiner {
  readonly #replicas: number;
  /** Least recently used first. */
  readonly #plans = new Map<string, Plan>();

  constructor(replicas: number) {
    this.#replicas = replicas;
  }

  /**
   * Undefined if a share is not a point of the curve, or a signer is unknown or repeated.
   *
   * No share is checked for the subgroup. A key has one valid signature per message, so a result
   * that passes verification, which does check, is that signature whatever went into it. The only
   * results used unverified are made of shares that were verified, or attested by ThreshSign.
   */
  combine(shares: readonly Share[]): Uint8Array | undefined {
    const sorted = shares.toSorted((a, b) => a.replica - b.replica);
    const wellFormed = sorted.every(
      ({ replica, share }, i) =>
        Number.isInteger(replica) &&
        replica > (sorted[i - 1]?.replica ?? -1) &&
        replica < this.#replicas &&
        share.length === BLS_SIGNATURE_BYTES,
    );
    if (!wellFormed || sorted.length === 0) return undefined;
    const plan = this.#plan(sorted.map(({ replica }) => replica));
    let points: Signature[];
    try {
      points = sorted.map(({ share }, i) => parseShare(share, plan.negative[i] === true));
    } catch {
      return undefined;
    }
    return weightedSum(points, plan)?.toBytes();
  }

  #plan(ids: readonly number[]): Plan {
    const name = String.fromCharCode(...ids);
    const plan = this.#plans.get(name) ?? planFor(this.#replicas, ids);
    this.#plans.delete(name);
    this.#plans.set(name, plan);
    if (this.#plans.size > PLANS_MAX) this.#plans.delete(this.#plans.keys().next().value as string);
    return plan;
  }
}
