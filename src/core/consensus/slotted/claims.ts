import { copyBytes, HASH_BYTES } from "../../../formats/bytes.js";
import type { Claim } from "../../../formats/generated/slotted.js";
import { COUNT_MAX } from "../../../formats/limits.js";
import { signedBytes } from "../../../formats/signed-bytes.js";
import type { Env } from "../../env.js";

/** A BLS signature, the longest that a claim carries, has 96 bytes. */
export const SIGNATURE_BYTES_MAX = 96;
export const CLAIM_BYTES_MAX = HASH_BYTES + SIGNATURE_BYTES_MAX + 32;

/** What names an instance in signed bytes. */
export interface Signing {
  readonly env: Pick<Env<"crypto">, "domain" | "crypto">;
  readonly id: number;
}

export type ClaimPurpose = "pre-prepare" | "sbft-accept" | "sbft-commit";

export function isWellFormed(claim: Claim | undefined): claim is Claim {
  return (
    claim !== undefined &&
    claim.view < COUNT_MAX &&
    claim.position > 0 &&
    claim.position < COUNT_MAX &&
    claim.digest.length === HASH_BYTES &&
    claim.signature.length <= SIGNATURE_BYTES_MAX
  );
}

export function claimBytes(
  { env, id }: Signing,
  purpose: ClaimPurpose,
  { view, position, digest }: Omit<Claim, "signature">,
): Uint8Array {
  return signedBytes(env.domain, purpose, id, view, position, digest);
}

export function copyClaim({ view, position, digest, signature }: Claim): Claim {
  return { view, position, digest: copyBytes(digest), signature: copyBytes(signature) };
}
