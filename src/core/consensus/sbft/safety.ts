/**
 * SBFT's own safety rules, with c = 0, in the order of docs/protocols.md. They are pure.
 * ../slotted/safety.ts has those that it shares with PBFT.
 */
import { equalBytes, fromKey, NO_BYTES, toKey } from "../../../formats/bytes.js";
import type { Claim, SlotRecord, ViewChangeReport } from "../../../formats/generated/slotted.js";
import type { Sizes } from "../../../formats/protocols.js";
import {
  type Choice,
  type Plan,
  planSlots,
  rankPrepared,
  type SlotClaims,
} from "../slotted/safety.js";

/**
 * The three combined signatures: the key that makes each, and what it is on. The key `fast` needs
 * all N shares, and `slow` a quorum's.
 */
export const CERTIFICATES = {
  /** F1 (Fast commit): every replica has accepted the digest. */
  fast: { key: "fast", purpose: "sbft-accept" },
  /**
   * F2 (Prepared): a quorum has, so no other digest is prepared in this view. It commits nothing.
   */
  prepare: { key: "slow", purpose: "sbft-accept" },
  /** F3 (Slow commit): a quorum has stored the prepare certificate. */
  slow: { key: "slow", purpose: "sbft-commit" },
} as const;

export type CertificateKind = keyof typeof CERTIFICATES;

/** F3 (Slow commit): a replica gives its share only for the digest that it has durably accepted. */
export function mayCommit(accepted: Uint8Array | undefined, prepared: Claim): boolean {
  return equalBytes(prepared.digest, accepted);
}

/** F4 (Claims): the last digest accepted, and the latest prepare certificate. */
export function claimsOf({ position, accepted, prepared }: SlotRecord): SlotClaims {
  const last = accepted
    .slice(-1)
    .map(({ view, digest }) => ({ view, position, digest, signature: NO_BYTES }));
  return { accepted: last, prepared };
}

/**
 * F5 (Safe value). Takes a quorum's claims, whose prepare certificates have been verified.
 *
 * After a slow commit, some claim holds a certificate from that view or a later one. After a fast
 * commit every correct replica has accepted the digest, and a quorum holds at least f + 1 of them
 * for any N. Whichever is from the later view wins, and the certificate wins a tie. If two digests
 * each have f + 1 replicas, neither took the fast path and either is safe.
 */
export function safeValue(claims: readonly SlotClaims[], { faults }: Sizes): Choice {
  const [certified] = rankPrepared(claims);
  const supporters = new Map<string, number>();
  for (const { accepted } of claims) {
    // A digest is proposed again in each view, so its supporters' views need not be equal.
    const later = accepted.filter(({ view }) => view > (certified?.view ?? -1));
    for (const key of new Set(later.map(({ digest }) => toKey(digest)))) {
      supporters.set(key, (supporters.get(key) ?? 0) + 1);
    }
  }
  const [fast] = [...supporters].flatMap(([key, count]) => (count > faults ? [key] : [])).sort();
  return fast === undefined ? (certified?.digest ?? "no-op") : fromKey(fast);
}

/** L4 (NewView), with this protocol's choice for each slot. */
export function planView(
  reports: readonly ViewChangeReport[],
  sizes: Sizes,
  noOp: Uint8Array,
): Plan | undefined {
  return planSlots(reports, sizes, safeValue, noOp);
}
