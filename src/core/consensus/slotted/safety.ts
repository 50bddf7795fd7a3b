/**
 * The safety rules that PBFT and SBFT share, in the order of docs/protocols.md. They are pure. Each
 * protocol's own safety.ts adds its votes, and its choice of a slot's value in a new view.
 */
import { equalBytes } from "../../../formats/bytes.js";
import type { Rules } from "../../../formats/cluster/configuration.js";
import type { Claim, SlotRecord, ViewChangeReport } from "../../../formats/generated/slotted.js";
import { COUNT_MAX } from "../../../formats/limits.js";
import type { Sizes } from "../../../formats/protocols.js";
import { isWellFormed } from "./claims.js";

/** Once a slot has this many accepted digests, a replica takes no further fresh one for it. */
export const FRESH_DIGESTS_MAX = 3;

/** L1 (Window): how many slots above the stable checkpoint may be voted on. */
export function windowOf({ checkpointInterval, pipelineDepth }: Rules): number {
  return 2 * checkpointInterval + pipelineDepth;
}

/** Where a replica stands in a view that has started. */
export interface ReplicaState {
  readonly view: number;
  /** Slots up to here were inherited. Later ones are fresh. */
  readonly viewStart: number;
  readonly committed: number;
  /** The top of its window. */
  readonly high: number;
}

/** L2 (Accept): a replica accepts one digest for a slot in a view, and never in an earlier view. */
export function isOnlyDigest({ accepted }: SlotRecord, view: number, digest: Uint8Array): boolean {
  return accepted.every(
    (other) => other.view < view || (other.view === view && equalBytes(other.digest, digest)),
  );
}

/**
 * L2 (Accept), for the first digest that the view gives a slot. A report covers only the window, so
 * no vote may lie above it. The bounds on fresh digests keep reports and the log short.
 */
export function mayAccept(
  { view, viewStart, committed, high }: ReplicaState,
  { position, accepted }: SlotRecord,
  digest: Uint8Array,
  pipelineDepth: number,
): boolean {
  if (position > high) return false;
  const known = accepted.find((other) => equalBytes(other.digest, digest));
  if (position <= viewStart || known?.view === view) return true;
  const hasRoom = known !== undefined || accepted.length < FRESH_DIGESTS_MAX;
  return hasRoom && position <= committed + pipelineDepth;
}

/** L3 (Report): whether a correct replica that enters `view` could say this. */
export function isInOrder(report: ViewChangeReport, view: number, window: number): boolean {
  const { low, committed, accepted, prepared } = report;
  const fits = (claim: Claim): boolean =>
    isWellFormed(claim) &&
    claim.view < view &&
    claim.position > low &&
    claim.position <= low + window;
  return (
    committed < COUNT_MAX &&
    accepted.every(fits) &&
    prepared.every((claim, i) => fits(claim) && claim.position > (prepared[i - 1]?.position ?? 0))
  );
}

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
 * L4 (NewView): what a view inherits. Takes reports from distinct replicas, each `low` proved by a
 * checkpoint. Undefined means that more are needed.
 */
export function planSlots(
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

/** L5 (Catch-up): one of f + 1 replicas is correct, so what they all say is committed, is. */
export function provesCommit(senders: number, { faults }: Pick<Sizes, "faults">): boolean {
  return senders > faults;
}
