import type { Certificate, Quorum, Vote } from "../../../wire/generated/hybster.js";
import { equalBytes } from "../../bytes.js";
import type { InstanceContext } from "../instance.js";
import type { Certifier } from "./certifier.js";
import { compareSlots } from "./claims.js";
import type { Standing } from "./standing.js";

/** Up to this many attested shares cost less to check and combine than one pairing does. */
const SHOWN_VOTES_MAX = 4;

/** R3: turns the present view's votes into commit certificates, and checks those of others. */
export class Collector {
  private readonly votes = new Map<number, Map<number, Vote>>();
  /** The highest position of the present view whose votes have been sent to be combined. */
  private assembled = -1;
  /** Senders with a certificate being checked, and the one that each has sent since. */
  private readonly checking = new Map<number, Certificate | undefined>();
  private deferred: { from: number; certificate: Certificate } | undefined;

  constructor(
    private readonly context: InstanceContext,
    private readonly certifier: Certifier,
    private readonly standing: Standing,
  ) {}

  /** With a quorum of two, the header and a follower's own vote already make a certificate. */
  get collects(): boolean {
    return !this.certifier.linear || this.standing.leading || this.context.env.quorum <= 2;
  }

  hasVoted(replica: number, position: number): boolean {
    return this.votes.get(position)?.has(replica) ?? false;
  }

  onVote(from: number, vote: Vote): void {
    if (!this.wants(from, vote)) return;
    if (this.certifier.verifyVote(false, from, vote)) this.add(from, vote);
    else this.context.env.reject(from, "bad-vote");
  }

  /** Counts a vote that is known to be good. */
  add(from: number, vote: Vote): void {
    if (!this.wants(from, vote)) return;
    const { env } = this.context;
    const votes = this.votes.get(vote.position) ?? new Map<number, Vote>();
    this.votes.set(vote.position, votes.set(from, vote));
    if (votes.size < env.quorum) return;
    const matching = [...votes].filter(([, other]) => equalBytes(other.hash, vote.hash));
    if (matching.length < env.quorum) return;
    this.assembled = vote.position;
    const announces = this.certifier.linear && this.standing.leading;
    this.certifier.assemble(false, vote, matching, (certificate) => {
      if (announces) this.announce(certificate, matching);
      this.standing.learnCommit(certificate, from);
    });
  }

  /** Takes a commit certificate from a peer. Each peer has at most one being checked. */
  onCommit(from: number, certificate: Certificate, quorum?: Quorum, mayDefer = true): void {
    if (!this.standing.lacksCommit(certificate)) return;
    // A forgery from one peer must not take the place of another's certificate.
    if (mayDefer && (this.deferred?.from ?? from) === from && this.expects(certificate)) {
      this.deferred = { from, certificate };
      return;
    }
    if (this.checking.has(from)) return void this.checking.set(from, certificate);
    this.checking.set(from, undefined);
    this.certifier.verifyCertificateLater(certificate, quorum?.votes, (valid) => {
      const next = this.checking.get(from);
      this.checking.delete(from);
      if (!valid) return this.context.env.reject(from, "bad-certificate");
      this.standing.learnCommit(certificate, from);
      if (next) this.onCommit(from, next);
    });
  }

  advance(): void {
    const { highestCommit, view } = this.standing;
    if (highestCommit.view !== view) return;
    for (const position of this.votes.keys()) {
      if (position <= highestCommit.position) this.votes.delete(position);
    }
  }

  tick(): void {
    if (!this.deferred) return;
    const { from, certificate } = this.deferred;
    this.deferred = undefined;
    this.onCommit(from, certificate, undefined, false);
  }

  leaveView(): void {
    this.votes.clear();
    this.assembled = -1;
  }

  private announce(certificate: Certificate, matching: readonly [number, Vote][]): void {
    const body = { $case: "certificate", value: certificate } as const;
    const votes = matching.map(([signer, { share, attestation }]) => ({
      signer,
      share,
      attestation,
    }));
    const shown = votes.length > 2 && votes.length <= SHOWN_VOTES_MAX;
    const value = { body, quorum: shown ? { votes } : undefined };
    this.context.broadcast({ $case: "hybster", value });
  }

  /** This replica is about to make the same certificate, which costs far less than a pairing. */
  private expects(certificate: Certificate): boolean {
    const { env } = this.context;
    if (!this.certifier.linear || env.quorum > 2 || !env.voting) return false;
    const { settled, view, tip } = this.standing;
    return settled && certificate.view === view && compareSlots(certificate, tip) <= 0;
  }

  private wants(from: number, vote: Vote): boolean {
    const { chain, fetcher, env } = this.context;
    const { position } = vote;
    if (vote.view !== this.standing.view || !this.collects) return false;
    if (position <= this.assembled || !this.standing.lacksCommit(vote)) return false;
    const limit = Math.max(fetcher.certified, chain.tip) + 2 * env.rules.pipelineDepth;
    return position >= fetcher.certified && position <= limit && !this.hasVoted(from, position);
  }
}
