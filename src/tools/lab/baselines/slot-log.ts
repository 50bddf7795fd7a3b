/** PBFT's three phases over one log, for RCC, Mir-BFT and Prime. Callers say who proposes where. */
import { assert } from "../../../formats/assert.js";
import { equalBytes, NO_BYTES } from "../../../formats/bytes.js";
import type { LogReport, Proposal, SlotClaim, SlotVote } from "../../../formats/generated/lab.js";
import { NO_OP } from "./payloads.js";
import type { Peer } from "./peer.js";
import type { Body } from "./peer-host.js";
import { reachedBy, Voters } from "./voters.js";

/** One position in one view. */
export interface Ballot extends SlotClaim {
  readonly prepares: Voters;
  readonly commits: Voters;
  /** The replica whose proposal this is, or -1 for one that a view change carried over. */
  proposer: number | undefined;
  stage: "new" | "admitting" | "voted" | "prepared";
  /** The same position in another view. */
  readonly other: Ballot | undefined;
}

/** What a quorum of reports implies: everything up to `base` is decided, and then `chosen`. */
export interface Inheritance {
  readonly base: number;
  readonly chosen: readonly SlotClaim[];
  readonly end: number;
}

/** Senders do not lie here, so PBFT's decision procedure comes down to the highest prepared view. */
export function inherit(reports: readonly LogReport[]): Inheritance {
  const base = Math.max(...reports.map(({ stable }) => stable));
  const best: (SlotClaim | undefined)[] = [];
  for (const claim of reports.flatMap(({ claims }) => claims)) {
    const index = claim.position - base - 1;
    if (index >= 0 && claim.view > (best[index]?.view ?? -1)) best[index] = claim;
  }
  const chosen = Array.from(
    best,
    (claim, i) => claim ?? { position: base + 1 + i, view: 0, digest: NO_OP },
  );
  return { base, chosen, end: base + chosen.length };
}

export class SlotLog {
  view = 0;
  /** False from a report until the next view starts. The replica then only learns. */
  voting = true;
  /** Decided without gaps. */
  delivered = 0;
  /** The highest position known to be proposed or decided. */
  seen = 0;
  /** By position. */
  readonly decided: (SlotClaim | undefined)[] = [];
  protected readonly prepared: (SlotClaim | undefined)[] = [];
  private readonly ballots: (Ballot | undefined)[] = [];
  /** What each replica last said it had delivered. */
  protected readonly marks: Uint32Array;
  /** Who has told of each position that this replica missed. */
  private readonly senders = new Map<number, Voters>();

  constructor(
    protected readonly peer: Peer,
    readonly id: number,
    private readonly onDecided: (claim: SlotClaim) => void,
    /** Prime signs every message. The others rely on authenticated links. */
    private readonly signed = false,
  ) {
    this.marks = new Uint32Array(peer.replicas);
  }

  propose(position: number, payload: Uint8Array): void {
    const { peer, id, view } = this;
    if (payload.length === 0) peer.world.count("no-op-proposed");
    this.seen = Math.max(this.seen, position);
    const value = { log: id, view, position, payload, signature: this.signature() };
    peer.machine.sync(() => peer.announce({ $case: "proposal", value }));
  }

  receive(from: number, body: Body): void {
    switch (body.$case) {
      case "proposal":
        return this.onProposal(from, body.value);
      case "prepare":
        return this.onVote(from, body.value, "prepares");
      case "commit":
        return this.onVote(from, body.value, "commits");
      case "decidedQuery": {
        const claims = this.decided.slice(body.value.after + 1, body.value.through + 1);
        const value = { log: this.id, claims: claims.filter((claim) => claim !== undefined) };
        return this.peer.send(from, { $case: "decided", value });
      }
      case "decided":
        return body.value.claims.forEach((claim) => this.onPeerDecided(from, claim));
    }
  }

  /** Stops voting, and states what later views must respect. */
  report(view: number): LogReport {
    this.voting = false;
    const stable = reachedBy(this.marks, this.peer.quorum);
    const claims: SlotClaim[] = [];
    for (let position = stable + 1; position <= this.seen; position++) {
      const claim = this.prepared[position] ?? this.decided[position];
      if (claim) claims.push({ position, view: claim.view, digest: claim.digest });
    }
    return { log: this.id, view, stable, claims, signature: this.peer.sign() };
  }

  /** Votes in `view` from now on: on `carried` again, and on proposals that came early. */
  start(view: number, base: number, carried: readonly SlotClaim[]): void {
    this.view = view;
    this.voting = true;
    for (const { position, digest } of carried) this.ballotOf(view, position, digest).proposer = -1;
    this.seen = Math.max(this.seen, base + carried.length);
    for (let position = base + 1; position < this.ballots.length; position++) {
      for (let ballot = this.ballots[position]; ballot; ballot = ballot.other) this.advance(ballot);
    }
    if (this.delivered >= base) return;
    // A quorum has delivered these, so f + 1 that are still alive can tell of them.
    const value = { log: this.id, after: this.delivered, through: base };
    this.peer.broadcast({ $case: "decidedQuery", value });
  }

  decide(claim: SlotClaim): void {
    const known = this.decided[claim.position];
    if (known) return assert(equalBytes(known.digest, claim.digest), "a slot is decided once");
    this.decided[claim.position] = claim;
    this.seen = Math.max(this.seen, claim.position);
    while (this.decided[this.delivered + 1]) this.delivered++;
    this.onDecided(claim);
  }

  private onProposal(from: number, { view, position, payload }: Proposal): void {
    if (this.signed && from !== this.peer.id) this.peer.verify();
    const ballot = this.ballotOf(view, position, this.peer.payloads.store(payload));
    if (view >= this.view) this.seen = Math.max(this.seen, position);
    ballot.proposer = from;
    ballot.prepares.add(from);
    this.advance(ballot);
  }

  private onVote(from: number, vote: SlotVote, phase: "prepares" | "commits"): void {
    const ballot = this.ballotOf(vote.view, vote.position, vote.digest);
    this.marks[from] = vote.delivered;
    if (ballot[phase].size >= this.peer.quorum) return;
    if (this.signed && from !== this.peer.id) this.peer.verify();
    if (ballot[phase].add(from) && ballot[phase].size === this.peer.quorum) {
      if (phase === "commits") this.decide(ballot);
      else this.advance(ballot);
    }
  }

  private onPeerDecided(from: number, claim: SlotClaim): void {
    const senders = this.senders.get(claim.position) ?? new Voters(this.peer.replicas);
    this.senders.set(claim.position, senders);
    if (senders.add(from) && senders.size > this.peer.faults) this.decide(claim);
  }

  protected advance(ballot: Ballot): void {
    const { peer } = this;
    if (!this.votesOn(ballot) || ballot.proposer === undefined) return;
    if (ballot.stage === "new") {
      ballot.stage = "admitting";
      const voted = (): void => {
        ballot.stage = "voted";
        if (ballot.proposer !== peer.id) this.vote(ballot, "prepare");
        this.advance(ballot);
      };
      if (ballot.proposer === peer.id) voted();
      else peer.payloads.when(ballot.digest, () => peer.machine.sync(voted));
    } else if (ballot.stage === "voted" && ballot.prepares.size >= peer.quorum) {
      ballot.stage = "prepared";
      this.prepared[ballot.position] = ballot;
      peer.machine.sync(() => this.vote(ballot, "commit"));
    }
  }

  protected votesOn({ view }: Ballot): boolean {
    return this.voting && view === this.view;
  }

  private vote(ballot: Ballot, phase: "prepare" | "commit"): void {
    if (!this.votesOn(ballot)) return;
    const { view, position, digest } = ballot;
    const { id: log, delivered } = this;
    const value = { log, view, position, digest, delivered, signature: this.signature() };
    this.peer.broadcast({ $case: phase, value });
    this.onVote(this.peer.id, value, phase === "prepare" ? "prepares" : "commits");
  }

  private signature(): Uint8Array {
    return this.signed ? this.peer.sign() : NO_BYTES;
  }

  protected ballotOf(view: number, position: number, digest: Uint8Array): Ballot {
    const other = this.ballots[position];
    for (let ballot = other; ballot; ballot = ballot.other) {
      if (ballot.view !== view) continue;
      const same = ballot.digest === digest || equalBytes(ballot.digest, digest);
      assert(same, "a slot has one proposal in a view");
      return ballot;
    }
    const [prepares, commits] = [new Voters(this.peer.replicas), new Voters(this.peer.replicas)];
    const ballot = { view, position, digest, prepares, commits, proposer: undefined, other };
    return (this.ballots[position] = { ...ballot, stage: "new" });
  }
}
