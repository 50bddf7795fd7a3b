/** PBFT's decision procedure for one slot, from Castro and Liskov's 2002 paper. */
import { equalBytes } from "../../../formats/bytes.js";
import type { Claim } from "../../../formats/generated/slotted.js";
import type { Sizes } from "../../../formats/protocols.js";
import { type Choice, rankPrepared, type SlotClaims } from "../slotted/plan.js";

/** Claims prove nothing, so every condition counts replicas. */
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
