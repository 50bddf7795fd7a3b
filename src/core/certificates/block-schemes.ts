import type { Share } from "../../crypto/contract.js";
import { listedSignatures, listSignatures } from "../../formats/block-proof.js";
import type { ProofKind } from "../../formats/proof-kind.js";
import type { ExecProof } from "../../formats/generated/client.js";
import type { Env } from "../env.js";
import { type Scheme, thresholdScheme } from "./schemes.js";

/** What a share or a proof holds besides its statement. */
export type Seal = Pick<ExecProof, "signature" | "listed">;

/** How one kind of block proof is made and checked. */
export interface BlockScheme extends Scheme<Seal> {
  readonly kind: ProofKind;
  /** Gives this replica's share, at once or later. */
  sign(message: Uint8Array, done: (share: Seal) => void): void;
  /** Makes a proof of `threshold` shares, and checks nothing. Undefined if one cannot be parsed. */
  assemble(shares: readonly Share[], done: (seal: Seal | undefined) => void): void;
  verify(message: Uint8Array, proof: ExecProof, done: (valid: boolean) => void): void;
}

function thresholdProofs(env: Env<"offload">): BlockScheme {
  const key = "execution";
  const { threshold, combine } = thresholdScheme(env, key);
  return {
    kind: "threshold",
    threshold,
    sign: (message, done) =>
      env.offload({ kind: "sign-share", key, message }, (signature) => done({ signature })),
    assemble: (shares, done) =>
      env.offload({ kind: "combine", key, shares }, (signature) =>
        done(signature && { signature }),
      ),
    combine: (message, shares, done) =>
      combine(message, shares, (signature, culprits) => done(signature && { signature }, culprits)),
    verify: (message, { signature }, done) =>
      env.offload({ kind: "verify-group", key, message, signature }, done),
  };
}

function listedProofs(env: Env<"crypto" | "offload">): BlockScheme {
  const threshold = env.faults + 1;
  return {
    kind: "listed",
    threshold,
    sign(message, done) {
      const seal = (signature: Uint8Array): void => done({ signature, listed: { ids: [env.id] } });
      if (env.pooled) env.offload({ kind: "sign", message }, seal);
      else seal(env.crypto.sign(message));
    },
    assemble: (shares, done) => done(listSignatures(shares)),
    combine: (message, shares, done) =>
      env.offload({ kind: "verify-replicas", message, shares }, (culprits) =>
        done(culprits.length === 0 ? listSignatures(shares) : undefined, culprits),
      ),
    verify(message, proof, done) {
      const shares = listedSignatures(proof, threshold);
      if (!shares) return done(false);
      env.offload({ kind: "verify-replicas", message, shares }, (bad) => done(bad.length === 0));
    },
  };
}

export function blockSchemes(env: Env<"crypto" | "offload">): Record<ProofKind, BlockScheme> {
  return { threshold: thresholdProofs(env), listed: listedProofs(env) };
}
