import { defined } from "../../../formats/assert.js";
import type { Header, Vote } from "../../../formats/generated/hybster.js";
import type { InstanceContext, VotingPolicy } from "../instance.js";
import type { Certifier } from "./certifier.js";
import { headerTip } from "./claims.js";
import type { Collector } from "./collector.js";
import type { Proposals } from "./proposals.js";
import type { Tip } from "./safety.js";
import type { SafetyState } from "./safety-state.js";

/**
 * Everything that spends the VOTE counter: R1 (Prepare), R2 (CommitSig) and the end of R8 (Start).
 */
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
    if (!env.voting || !state.leading || this.refusedView === state.view) return false;
    return state.safety.mayPropose(state, chain.tip + 1, env.rules.pipelineDepth) && this.atTip();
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
   * R1 (Prepare). Entries beyond a leader's certified tip are its own proposals. After a restart
   * they are signed again, even if the view has moved on: the promise that follows must be covered
   * by its tip.
   */
  signHeaders(): void {
    const { state } = this;
    const { chain, env } = this.context;
    const { view } = state.tip;
    if (this.signing === 0) this.signingUpTo = state.tip.position;
    if (chain.tip <= this.signingUpTo || this.context.leader(view) !== env.id) return;
    if (state.certifiedTip.certificate.start || this.refusedView === view || !this.atTip()) return;
    this.signingUpTo = Math.max(this.signingUpTo, state.tip.position);
    const last = Math.min(chain.tip, state.safety.lastSignable(state, env.rules.pipelineDepth));
    while (this.signingUpTo < last) {
      const position = ++this.signingUpTo;
      const { hash, digest } = defined(chain.at(position), "a proposed entry");
      const previous = defined(chain.hashAt(position - 1), "the hash before a proposal");
      this.signing++;
      this.certifier.signVote({ view, position, hash }, (vote) => {
        this.signing--;
        if (!vote) return void (this.refusedView = view);
        const { share, attestation } = vote;
        this.onHeaderSigned({ view, position, previous, digest, share, attestation }, vote);
      });
    }
  }

  private onHeaderSigned(header: Header, vote: Vote): void {
    const { state, context } = this;
    if (!state.safety.follows(header, state.tip) || !context.chain.holds(vote)) return;
    state.extend(header);
    const entry = context.chain.at(header.position);
    if (header.view !== state.view || !entry) return;
    this.proposals.announce(header);
    const value = { header, payload: context.chain.read(entry) };
    context.broadcast({ $case: "hybster", value: { body: { $case: "prepare", value } } });
    this.votedUpTo = Math.max(this.votedUpTo, header.position);
    this.collector.add(context.env.id, vote);
  }

  /**
   * R2 (CommitSig). A certificate may have one correct signer, so a vote needs the payload on disk.
   */
  private acceptProposals(policy: VotingPolicy): void {
    const { state, context } = this;
    const { pipelineDepth } = context.env.rules;
    for (;;) {
      const proposal = this.proposals.at(state.tip.position + 1);
      if (!proposal?.payload || !this.atTip()) return;
      const { header, payload } = proposal;
      if (!state.safety.mayVote(state, header, pipelineDepth)) return;
      if (policy(header.position, payload) === "wait") return;
      context.chain.put(header.position, context.chain.store(payload, header.digest));
      state.extend(header);
      const body = { $case: "prepare", value: { header, payload } } as const;
      context.relay({ $case: "hybster", value: { body } }, payload.length);
    }
  }

  /** Votes for what is uncommitted up to the tip. After a restart the signer repeats itself. */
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
      this.certifier.signVote(tip, (vote) => {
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
