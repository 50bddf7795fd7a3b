/** What a new view inherits, as a pure function of the reports that open it. */
import type { Claim, ViewChangeReport } from "../../../formats/generated/slotted.js";
import type { Sizes } from "../../../formats/protocols.js";

/** What one replica says of one slot. */
export interface SlotClaims {
  readonly accepted: readonly Claim[];
  readonly prepared?: Claim | undefined;
}

/** A digest to propose again; or nothing can have committed; or the claims do not tell yet. */
export type Choice = Uint8Array | "no-op" | "wait";

/** Chooses for one slot, given one item per replica. Their order must not matter. */
export type Choose = (claims: readonly SlotClaims[], sizes: Sizes) => Choice;

export interface Plan {
  /** Slots up to here are committed, and are fetched instead of being voted on again. */
  readonly base: number;
  /** For the slots after `base`. Fresh proposals follow them. */
  readonly digests: Uint8Array[];
}

const NO_CLAIMS: SlotClaims = { accepted: [] };

/**
 * Takes reports from distinct replicas, each `low` proved by a checkpoint. Undefined means that
 * more are needed.
 */
export function planView(
  reports: readonly ViewChangeReport[],
  sizes: Sizes,
  choose: Choose,
  noOp: Uint8Array,
): Plan | undefined {
  // A quorum holds f + 1 correct replicas, which is enough to convince one that lags.
  const committed = reports.map((t) => t.committed).sort((a, b) => b - a)[sizes.quorum - 1];
  if (committed === undefined) return undefined;
  // No replica has forgotten a slot above the base, so silence about one means something.
  const base = Math.max(committed, ...reports.map((t) => t.low));
  const bySender = reports.map(byPosition);

  // Every slot that anyone mentions is filled, so one slot cannot gather proposals without end.
  let end = base;
  for (const slots of bySender) for (const position of slots.keys()) end = Math.max(end, position);

  const digests: Uint8Array[] = [];
  for (let position = base + 1; position <= end; position++) {
    const claims = bySender.map((slots) => slots.get(position) ?? NO_CLAIMS);
    const choice = choose(claims, sizes);
    if (choice === "wait") return undefined;
    digests.push(choice === "no-op" ? noOp : choice);
  }
  return { base, digests };
}

function byPosition({ accepted, prepared }: ViewChangeReport): Map<number, SlotClaims> {
  const slots = new Map<number, { accepted: Claim[]; prepared?: Claim }>();
  for (const claim of prepared) slots.set(claim.position, { accepted: [], prepared: claim });
  for (const claim of accepted) {
    const slot = slots.get(claim.position);
    if (slot) slot.accepted.push(claim);
    else slots.set(claim.position, { accepted: [claim] });
  }
  return slots;
}

/** The prepared claims, latest view first, in an order that every replica agrees on. */
export function rankPrepared(claims: readonly SlotClaims[]): Claim[] {
  return claims
    .flatMap(({ prepared }) => prepared ?? [])
    .sort((a, b) => b.view - a.view || Buffer.compare(a.digest, b.digest));
}
