/**
 * Lagrange interpolation at zero, in whole numbers.
 *
 * Replica i holds P(i + 1), and the group's secret is Δ·P(0) with Δ = (N − 1)!. Each coefficient
 * times Δ is then an integer, and a small one in a small cluster, so combining needs few additions.
 */

/** The order of the BLS12-381 groups. */
export const GROUP_ORDER = 0x73eda753299d7d483339d80809a1d80553bda402fffe5bfeffffffff00000001n;

/** Δ. */
export function scaleOf(replicas: number): bigint {
  let product = 1n;
  for (let i = 2; i < replicas; i++) product *= BigInt(i);
  return product;
}

/** Multiplies small factors as doubles while that is exact, since BigInt steps cost far more. */
function productOver(ids: readonly number[], skip: number, factor: (id: number) => number): bigint {
  let product = 1n;
  let run = 1;
  for (const id of ids) {
    if (id === skip) continue;
    run *= factor(id);
    if (Math.abs(run) > 2 ** 40) {
      product *= BigInt(run);
      run = 1;
    }
  }
  return product * BigInt(run);
}

/** Δ·λ for each of the distinct `ids`, as the residue nearest to zero. It may be negative. */
export function scaledCoefficients(replicas: number, ids: readonly number[]): bigint[] {
  const numerator = scaleOf(replicas) * productOver(ids, -1, (id) => id + 1);
  return ids.map((own) => {
    const denominator = BigInt(own + 1) * productOver(ids, own, (id) => id - own);
    const residue = (numerator / denominator) % GROUP_ORDER;
    if (residue > GROUP_ORDER / 2n) return residue - GROUP_ORDER;
    return residue < -GROUP_ORDER / 2n ? residue + GROUP_ORDER : residue;
  });
}
