/** SBFT's rule for the value of one slot in a new view, with c = 0. */
import { fromKey, toKey } from "../../../formats/bytes.js";
import type { Sizes } from "../../../formats/protocols.js";
import { type Choice, rankPrepared, type SlotClaims } from "../slotted/plan.js";

/**
 * Takes a quorum's claims, whose prepare certificates have been verified.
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
