/**
 * PBFT's own safety rules, from Castro and Liskov's 2002 paper, in the order of docs/protocols.md.
 * They are pure. ../slotted/safety.ts has those that it shares with SBFT.
 */
import { equalBytes, NO_BYTES } from "../../../formats/bytes.js";
import type { Claim, SlotRecord, ViewChangeReport } from "../../../formats/generated/slotted.js";
import type { Sizes } from "../../../formats/protocols.js";
import {
  type Choice,
  type Plan,
  planSlots,
  rankPrepared,
  type SlotClaims,
} from "../slotted/safety.js";

/** One phase of one slot in one view: how many replicas have voted for each digest. */
export type Votes = readonly { readonly digest: Uint8Array; readonly count: number }[];

/** B1 (Prepared): a quorum sent PREPARE for the digest that this replica has durably accepted. */
export function isPrepared(
  accepted: Uint8Array | undefined,
  prepares: Votes,
  { quorum }: Sizes,
): boolean {
  return equalBytes(withQuorum(prepares, quorum), accepted);
}

/**
 * B2 (Committed): the digest for which a quorum sent COMMIT, of whom f + 1 will report it prepared.
 */
export function committedDigest(commits: Votes, { quorum }: Sizes): Uint8Array | undefined {
  return withQuorum(commits, quorum);
}

/** Two quorums share a correct replica, which votes once. So no second digest has one. */
function withQuorum(votes: Votes, quorum: number): Uint8Array | undefined {
  return votes.find(({ count }) => count >= quorum)?.digest;
}

/** B3 (Claims): every digest accepted, each with its latest view, and the last one prepared. */
export function claimsOf({ position, accepted, prepared }: SlotRecord): SlotClaims {
  const claims = accepted.map(({ view, digest }) => ({
    view,
    position,
    digest,
    signature: NO_BYTES,
  }));
  return { accepted: claims, prepared };
}

/** B4 (Decision). Claims prove nothing, so every condition counts replicas. */
export function decideSlot(claims: readonly SlotClaims[], { faults, quorum }: Sizes): Choice {
  const count = (holds: (sender: SlotClaims) => boolean): number => claims.filter(holds).length;

  for (const { view, digest } of rankPrepared(claims)) {
    const matches = (claim: Claim): boolean =>
      claim.view >= view && equalBytes(claim.digest, digest);
    // A1: no other digest can have committed in this view or a later one.
    const unopposed = count(
      ({ prepared }) =>
        !prepared || prepared.view < view || (prepared.view === view && matches(prepared)),
    );
    // A2: a correct replica accepted it, so it respects earlier views and its payload can be had.
    if (unopposed >= quorum && count(({ accepted }) => accepted.some(matches)) > faults) {
      return digest;
    }
  }
  return count(({ prepared }) => !prepared) >= quorum ? "no-op" : "wait";
}

/** L4 (NewView), with this protocol's choice for each slot. */
export function planView(
  reports: readonly ViewChangeReport[],
  sizes: Sizes,
  noOp: Uint8Array,
): Plan | undefined {
  return planSlots(reports, sizes, decideSlot, noOp);
}
