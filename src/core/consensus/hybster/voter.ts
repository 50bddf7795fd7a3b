import { defined } from "../../../formats/assert.js";
import { equalBytes } from "../../../formats/bytes.js";
import type { Header, Vote } from "../../../formats/generated/hybster.js";
import type { InstanceContext, VotingPolicy } from "../instance.js";
import type { Certifier } from "./certifier.js";
import { headerTip, type Tip } from "./claims.js";
import type { Collector } from "./collector.js";
import type { Proposals } from "./proposals.js";
import type { SafetyState } from "./safety-state.js";

/** Everything that spends the VOTE counter: proposing (R1) and voting (R2, and the end of R8). */
export class Voter {
  /** This replica's votes in the present view that no certificate covers yet. */
  private cast: Vote[] = [];
  /** The last position of the present view for which a vote was asked of the signer. */
  private votedUpTo = -1;
  /** Headers that are being signed, and the position of the last of them. */
  private signing = 0;
  private signingUpTo = 0;
  /** The signer has refused a header in this view: the log is older than the counter. */
  private refusedView = -1;

  constructor(
    private readonly context: InstanceContext,
    private readonly certifier: Certifier,
    private readonly state: SafetyState,
    private readonly proposals: Proposals,
    private readonly collector: Collector,
  ) {}

  canPropose(): boolean {
    const { state } = this;
    const { chain, env } = this.context;
    if (!env.voting || !state.leading || !state.settled) return false;
    return this.refusedView !== state.view && this.atTip() && chain.tip < state.limit;
  }

  advance(policy: VotingPolicy): void {
    if (!this.context.env.voting) return;
    this.signHeaders();
    this.acceptProposals(policy);
    this.voteForTip();
  }

  resend(): void {
    for (const vote of this.cast) if (this.state.lacksCommit(vote)) this.send(vote);
  }

  leaveView(): void {
    this.cast = [];
    this.votedUpTo = -1;
  }

  /** False when the chain has been committed past the certified tip, or along another line. */
  private atTip(): boolean {
    const { chain } = this.context;
    return this.state.tip.position >= chain.committed && chain.holds(this.state.tip);
  }

  /**
   * R1. Entries beyond a leader's certified tip are its own proposals. After a restart they are signed
   * again, even if the view has moved on: the promise that follows must be covered by certified tip.
   */
  signHeaders(): void {
    const { state } = this;
    const { chain, env } = this.context;
    const { view } = state.tip;
    if (this.signing === 0) this.signingUpTo = state.tip.position;
    if (chain.tip <= this.signingUpTo || this.context.leader(view) !== env.id) return;
    if (state.certifiedTip.certificate.start || this.refusedView === view || !this.atTip()) return;
    this.signingUpTo = Math.max(this.signingUpTo, state.tip.position);
    while (this.signingUpTo < Math.min(chain.tip, state.limit)) {
      const position = ++this.signingUpTo;
      const { hash, digest } = defined(chain.at(position), "a proposed entry");
      const previous = defined(chain.hashAt(position - 1), "the hash before a proposal");
      this.signing++;
      this.certifier.sign(false, { view, position, hash }, (vote) => {
        this.signing--;
        if (!vote) return void (this.refusedView = view);
        const { share, attestation } = vote;
        this.onHeaderSigned({ view, position, previous, digest, share, attestation }, vote);
      });
    }
  }

  private onHeaderSigned(header: Header, vote: Vote): void {
    const { state, context } = this;
    if (!this.follows(header) || !context.chain.holds(vote)) return;
    state.extend(header);
    const entry = context.chain.at(header.position);
    if (header.view !== state.view || !entry) return;
    this.proposals.announce(header);
    const value = { header, payload: context.chain.read(entry) };
    context.broadcast({ $case: "hybster", value: { body: { $case: "prepare", value } } });
    this.votedUpTo = Math.max(this.votedUpTo, header.position);
    this.collector.add(context.env.id, vote);
  }

  private follows(header: Header): boolean {
    const { tip } = this.state;
    if (header.view !== tip.view || header.position !== tip.position + 1) return false;
    return equalBytes(header.previous, tip.hash);
  }

  /** R2. A certificate may have one correct signer, so a vote needs the payload on disk. */
  private acceptProposals(policy: VotingPolicy): void {
    const { state, context } = this;
    while (state.settled && state.tip.position < state.limit) {
      const proposal = this.proposals.at(state.tip.position + 1);
      if (!proposal?.payload || !this.follows(proposal.header) || !this.atTip()) return;
      const { header, payload } = proposal;
      if (policy(header.position, payload) === "wait") return;
      context.chain.put(header.position, context.chain.store(payload, header.digest));
      state.extend(header);
    }
  }

  /** Votes for whatever in the certified tip is uncommitted. After a restart the signer repeats itself. */
  private voteForTip(): void {
    const { state } = this;
    if (!state.started || this.votedUpTo >= state.tip.position) return;
    const { certificate, headers } = state.certifiedTip;
    const { hash } = this.context.env.crypto;
    const fresh = headers.filter((header) => header.position > this.votedUpTo);
    const tips: Tip[] = certificate.start ? [certificate] : fresh.map((h) => headerTip(hash, h));
    this.votedUpTo = state.tip.position;
    for (const tip of tips) {
      if (!state.lacksCommit(tip)) continue;
      this.certifier.sign(false, tip, (vote) => {
        if (vote?.view !== state.view) return;
        this.cast = [...this.cast.filter((other) => state.lacksCommit(other)), vote];
        this.send(vote);
        this.collector.add(this.context.env.id, vote);
      });
    }
  }

  private send(vote: Vote): void {
    const { context } = this;
    const message = {
      $case: "hybster",
      value: { body: { $case: "commitSig", value: vote } },
    } as const;
    if (!this.certifier.linear) context.broadcast(message);
    else if (!this.state.leading) context.send(context.leader(vote.view), message);
  }
}
