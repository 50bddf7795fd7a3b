import type { Share } from "../../crypto/contract.js";
import { defined } from "../../formats/assert.js";
import { type GroupKey, thresholdsOf } from "../../formats/protocols.js";
import type { Env } from "../env.js";

/** How replicas' shares on a statement become one proof of it. */
export interface Scheme<Proof> {
  readonly threshold: number;
  /**
   * Takes exactly `threshold` unchecked shares. Calls back later with a proof that is valid, or else
   * with the replicas whose shares are bad.
   */
  combine(
    statement: Uint8Array,
    shares: readonly Share[],
    done: (proof: Proof | undefined, culprits: readonly number[]) => void,
  ): void;
}

/** The proof is one BLS signature under a threshold key. The pairings leave the core's thread. */
export function thresholdScheme(env: Env<"offload">, key: GroupKey): Scheme<Uint8Array> {
  return {
    threshold: defined(thresholdsOf(env.protocol, env.replicas)[key], "the protocol's key"),
    combine: (message, shares, done) =>
      env.offload({ kind: "combine-checked", key, message, shares }, ({ signature, culprits }) =>
        done(signature, culprits),
      ),
  };
}
