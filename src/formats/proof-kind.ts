/** One BLS signature combined from f + 1 shares, or the Ed25519 signatures of f + 1 replicas. */
export type ProofKind = "threshold" | "listed";

export const PROOF_KINDS: readonly ProofKind[] = ["threshold", "listed"];
