import type { Certificate, Vote } from "../../../formats/generated/hybster.js";
import type { InstanceContext } from "../instance.js";
import type { Certifier } from "./certifier.js";
import type { SafetyState } from "./safety-state.js";
import { compareSlots } from "./safety.js";
import { UncheckedVotes } from "./unchecked-votes.js";

/**
 * R3 (Commit): turns the present view's votes into commit certificates, and checks those of others.
 */
export class Collector {
  private readonly votes = new Map<number, Map<number, Vote>>();
  /** The highest position of the present view whose votes have been made into a certificate. */
  private assembled = -1;
  /** Each sender's latest certificate that waits to be checked, in the order of their turns. */
  private readonly unchecked = new Map<number, Certificate>();
  private checking = false;
  /** Only where votes are collected, and there is a pool. */
  private lazyPooled: UncheckedVotes | undefined;

  constructor(
    private readonly context: InstanceContext,
    private readonly certifier: Certifier,
    private readonly state: SafetyState,
  ) {}

  /** With a quorum of two, the header and a follower's own vote already make a certificate. */
  get collects(): boolean {
    return !this.certifier.linear || this.state.leading || this.context.env.quorum <= 2;
  }

  private get pooled(): UncheckedVotes | undefined {
    if (!this.context.env.pooled) return undefined;
    return (this.lazyPooled ??= new UncheckedVotes(this.context, this.certifier, (from, vote) =>
      this.add(from, vote),
    ));
  }

  /** Whether its vote has come, checked or not. */
  hasVoted(replica: number, position: number): boolean {
    return this.counts(replica, position) || (this.lazyPooled?.has(replica, position) ?? false);
  }

  onVote(from: number, vote: Vote): void {
    if (!this.wants(from, vote)) return;
    const { pooled, certifier } = this;
    if (pooled && certifier.isVote(vote)) pooled.add(from, vote);
    else if (certifier.verifyVote("vote", from, vote)) this.add(from, vote);
    else this.context.env.reject(from, "bad-vote");
  }

  /** Counts a vote that is known to be good. */
  add(from: number, vote: Vote): void {
    if (!this.wants(from, vote)) return;
    const { env } = this.context;
    const votes = this.votes.get(vote.position) ?? new Map<number, Vote>();
    this.votes.set(vote.position, votes.set(from, vote));
    const matching = this.state.safety.quorumFor(vote, votes, env.quorum);
    if (!matching) return this.pooled?.onCounted(vote);
    this.assembled = vote.position;
    this.lazyPooled?.forget(vote.position);
    const announces = this.certifier.linear && this.state.leading;
    this.certifier.assemble("vote", vote, matching, (certificate) => {
      if (announces) this.announce(certificate);
      this.state.learnCommit(certificate);
    });
  }

  /**
   * Takes a commit certificate from a peer. One is checked at a time: a replica that lags is sent the
   * same by every peer, and a pairing for each would only make it lag more.
   */
  onCommit(from: number, certificate: Certificate): void {
    if (!this.state.lacksCommit(certificate)) return;
    if (!this.certifier.isSized(certificate))
      return this.context.env.reject(from, "bad-certificate");
    const held = this.unchecked.get(from);
    if (!held || compareSlots(certificate, held) > 0) this.unchecked.set(from, certificate);
    this.checkNext();
  }

  private checkNext(): void {
    for (const [from, certificate] of this.unchecked) {
      if (this.checking) return;
      this.unchecked.delete(from);
      if (!this.state.lacksCommit(certificate)) continue;
      this.checking = true;
      this.certifier.verifyCertificateLater(certificate, (valid) => {
        this.checking = false;
        if (valid) this.state.learnCommit(certificate);
        else this.context.env.reject(from, "bad-certificate");
        this.checkNext();
      });
    }
  }

  advance(): void {
    const { highestCommit, view } = this.state;
    if (highestCommit.view !== view) return;
    this.lazyPooled?.forget(highestCommit.position);
    for (const position of this.votes.keys()) {
      if (position <= highestCommit.position) this.votes.delete(position);
    }
  }

  leaveView(): void {
    this.votes.clear();
    this.lazyPooled?.forget(Infinity);
    this.assembled = -1;
  }

  private announce(certificate: Certificate): void {
    const body = { $case: "certificate", value: certificate } as const;
    this.context.broadcast({ $case: "hybster", value: { body } });
  }

  private wants(from: number, vote: Vote): boolean {
    const { chain, fetcher, env } = this.context;
    const { position } = vote;
    if (vote.view !== this.state.view || !this.collects) return false;
    if (position <= this.assembled || !this.state.lacksCommit(vote)) return false;
    const limit = Math.max(fetcher.certified, chain.tip) + 2 * env.rules.pipelineDepth;
    return position >= fetcher.certified && position <= limit && !this.counts(from, position);
  }

  private counts(replica: number, position: number): boolean {
    return this.votes.get(position)?.has(replica) ?? false;
  }
}
