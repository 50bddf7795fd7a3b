import type { Certificate, Vote } from "../../../formats/generated/hybster.js";
import type { InstanceContext } from "../instance.js";
import type { Certifier } from "./certifier.js";
import type { SafetyState } from "./safety-state.js";

/**
 * R3 (Commit): turns the present view's votes into commit certificates, and checks those of others.
 */
export class Collector {
  private readonly votes = new Map<number, Map<number, Vote>>();
  /** The highest position of the present view whose votes have been made into a certificate. */
  private assembled = -1;
  /** Senders with a certificate being checked, and the one that each has sent since. */
  private readonly checking = new Map<number, Certificate | undefined>();

  constructor(
    private readonly context: InstanceContext,
    private readonly certifier: Certifier,
    private readonly state: SafetyState,
  ) {}

  /** With a quorum of two, the header and a follower's own vote already make a certificate. */
  get collects(): boolean {
    return !this.certifier.linear || this.state.leading || this.context.env.quorum <= 2;
  }

  hasVoted(replica: number, position: number): boolean {
    return this.votes.get(position)?.has(replica) ?? false;
  }

  onVote(from: number, vote: Vote): void {
    if (!this.wants(from, vote)) return;
    if (this.certifier.verifyVote("vote", from, vote)) this.add(from, vote);
    else this.context.env.reject(from, "bad-vote");
  }

  /** Counts a vote that is known to be good. */
  add(from: number, vote: Vote): void {
    if (!this.wants(from, vote)) return;
    const { env } = this.context;
    const votes = this.votes.get(vote.position) ?? new Map<number, Vote>();
    this.votes.set(vote.position, votes.set(from, vote));
    const matching = this.state.safety.quorumFor(vote, votes, env.quorum);
    if (!matching) return;
    this.assembled = vote.position;
    const announces = this.certifier.linear && this.state.leading;
    this.certifier.assemble("vote", vote, matching, (certificate) => {
      if (announces) this.announce(certificate);
      this.state.learnCommit(certificate);
    });
  }

  /** Takes a commit certificate from a peer. Each peer has at most one being checked. */
  onCommit(from: number, certificate: Certificate): void {
    if (!this.state.lacksCommit(certificate)) return;
    if (!this.certifier.isSized(certificate))
      return this.context.env.reject(from, "bad-certificate");
    if (this.checking.has(from)) return void this.checking.set(from, certificate);
    this.checking.set(from, undefined);
    this.certifier.verifyCertificateLater(certificate, (valid) => {
      const next = this.checking.get(from);
      this.checking.delete(from);
      if (!valid) return this.context.env.reject(from, "bad-certificate");
      this.state.learnCommit(certificate);
      if (next) this.onCommit(from, next);
    });
  }

  advance(): void {
    const { highestCommit, view } = this.state;
    if (highestCommit.view !== view) return;
    for (const position of this.votes.keys()) {
      if (position <= highestCommit.position) this.votes.delete(position);
    }
  }

  leaveView(): void {
    this.votes.clear();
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
    return position >= fetcher.certified && position <= limit && !this.hasVoted(from, position);
  }
}
