/**
 * Hybster's safety rules, in the order of docs/protocol.md, whose proof they serve. They are pure:
 * the files around this one check signatures, keep the log and send messages.
 *
 * R4 (Wish) and R9 (Catch-up) are not here. They decide when things happen, and never what may.
 */
import { equalBytes } from "../../../formats/bytes.js";
import type { Point } from "../../../formats/entry-hash.js";
import type { Certificate, Header, ViewPromise, Vote } from "../../../formats/generated/hybster.js";
import { compareValues, type CounterValue } from "../../../trusted/contract.js";
import type { Slot } from "../instance.js";

/** An entry of the chain as seen in one view. */
export type Tip = Slot & Point;

/** A start certificate, or a commit certificate and the headers that follow it in its view. */
export interface TipProof {
  readonly certificate: Certificate;
  readonly headers: Header[];
}

/** What the rules need to know of a replica. `tip` is where its certified tip ends. */
export interface ReplicaState {
  readonly view: number;
  readonly certifiedTip: TipProof;
  readonly tip: Tip;
}

// Counters. A component signs each value once, and only rising values.

/** The VOTE counter's value for a slot. */
export function rank({ view, position }: Slot): CounterValue {
  return { view, step: position + 1 };
}

/** Orders slots by rank: a later view outranks any length of log. */
export function compareSlots(a: Slot, b: Slot): number {
  return a.view - b.view || a.position - b.position;
}

/** The VOTE counter's value below all slots of a view. */
export function fence(view: number): CounterValue {
  return { view, step: 0 };
}

/** START takes one value per view, whatever the tip. So a view starts at most once (step 1). */
export function startValue({ view }: Slot): CounterValue {
  return { view, step: 0 };
}

// What counts as signed.

/** Any two quorums share a component. */
export function isQuorum(signers: readonly number[], quorum: number): boolean {
  return new Set(signers).size >= quorum;
}

/** The leader's component signs one header per slot. So a view has one history (step 2). */
export function isHeader(leader: number, isVoteOf: (replica: number) => boolean): boolean {
  return isVoteOf(leader);
}

export function follows(header: Header, tip: Tip): boolean {
  const next = header.view === tip.view && header.position === tip.position + 1;
  return next && equalBytes(header.previous, tip.hash);
}

/**
 * Whether the headers continue the certificate within its view. `verify` gives a signed header's
 * tip. It sees every one: the hash chain alone does not show that the leader signed each.
 */
export function isCertifiedTip(
  { certificate, headers }: TipProof,
  pipelineDepth: number,
  verify: (header: Header) => Tip | undefined,
): boolean {
  if (headers.length > (certificate.start ? 0 : pipelineDepth)) return false;
  let tip: Tip | undefined = certificate;
  for (const header of headers) tip = tip && follows(header, tip) ? verify(header) : undefined;
  return tip !== undefined;
}

// The normal case.

/** The replica's log is that of its view. */
export function hasStarted({ view, tip }: ReplicaState): boolean {
  return tip.view === view;
}

/** And the view has committed that log. */
export function isSettled(state: ReplicaState): boolean {
  return hasStarted(state) && !state.certifiedTip.certificate.start;
}

/** No slot is signed further past a commit certificate, so a certified tip covers every vote. */
export function lastSignable({ certifiedTip }: ReplicaState, pipelineDepth: number): number {
  return certifiedTip.certificate.position + pipelineDepth;
}

/** R1 (Prepare), for the view's leader. */
export function mayPropose(state: ReplicaState, position: number, pipelineDepth: number): boolean {
  return isSettled(state) && position <= lastSignable(state, pipelineDepth);
}

/** R2 (CommitSig), for a signed header whose payload is in hand. */
export function mayVote(state: ReplicaState, header: Header, pipelineDepth: number): boolean {
  return mayPropose(state, header.position, pipelineDepth) && follows(header, state.tip);
}

/** R3 (Commit): the votes, by replica, that make a certificate for this tip, if there are enough. */
export function quorumFor(
  tip: Tip,
  votes: ReadonlyMap<number, Vote>,
  quorum: number,
): [number, Vote][] | undefined {
  if (votes.size < quorum) return undefined;
  const matching = [...votes].filter(([, vote]) => isSameTip(vote, tip));
  return matching.length >= quorum ? matching : undefined;
}

export function isSameTip(a: Tip, b: Tip): boolean {
  return compareSlots(a, b) === 0 && equalBytes(a.hash, b.hash);
}

/** R3 (Commit). A start commits nothing: its signers' VOTE counters have not moved. */
export function commits(certificate: Certificate): boolean {
  return !certificate.start;
}

// The view change.

/** R5 (ViewChange): a view starts from the log of an earlier one. */
export function precedes({ certificate }: TipProof, view: number): boolean {
  return certificate.view < view;
}

/** R6 (NewView): the promises for `view` whose components have voted for nothing above this tip. */
export function covering(view: number, tip: Slot, promises: readonly ViewPromise[]): ViewPromise[] {
  return promises.filter((promise) => {
    const lastShare = { view: promise.lastShareView, step: promise.lastShareStep };
    return promise.view === view && compareValues(lastShare, rank(tip)) <= 0;
  });
}

/**
 * R7 (StartSig). One of a quorum signed any commit, so later views keep what was committed (step
 * 3).
 */
export function mayStart(
  view: number,
  tip: Slot,
  promises: readonly ViewPromise[],
  quorum: number,
): boolean {
  const issuers = covering(view, tip, promises).map(({ issuer }) => issuer);
  return tip.view < view && isQuorum(issuers, quorum);
}

/** R8 (Start): a start never takes a replica back, in views or in what it has committed. */
export function mayAdopt(start: Certificate, view: number, committed: number): boolean {
  return start.view >= view && start.position >= committed;
}

/**
 * R10 (Timers): a certified tip never loses rank, or it would not cover the replica's next promise.
 */
export function keepsRank(before: Slot, after: Slot): boolean {
  return compareSlots(after, before) >= 0;
}
