import { assert } from "../../../formats/assert.js";
import { toKey } from "../../../formats/bytes.js";
import type { Point } from "../../../formats/entry-hash.js";
import type {
  Certificate,
  HybsterMessage,
  NewView,
  ViewChange,
  ViewPromise,
  Vote,
} from "../../../formats/generated/hybster.js";
import { COUNT_MAX } from "../../../formats/limits.js";
import type { InstanceContext } from "../instance.js";
import { Branch } from "./branch.js";
import type { Certifier } from "./certifier.js";
import { type HybsterSafety, tipOf } from "./claims.js";
import { compareSlots, type Tip, type TipProof } from "./safety.js";
import type { SafetyState } from "./safety-state.js";

interface Offer {
  readonly promise: ViewPromise;
  readonly certifiedTip: TipProof;
  readonly tip: Tip;
}

/** R5 (ViewChange) to R8 (Start): from entering a view to holding its start certificate and log. */
export class ViewChanger {
  /** Each replica's latest ViewChange for a view that this replica leads. */
  private readonly offers = new Map<number, Offer>();
  private readonly branches = new Map<string, Branch>();
  private promiseAsked = false;
  private promise: ViewPromise | undefined;
  /** As leader: what it has proposed to start with, and the START votes for that. */
  private proposed: { newView: NewView; tip: Tip; votes: Map<number, Vote> } | undefined;
  private startVote: Vote | "asked" | undefined;
  private starting: { certificate: Certificate; source: number } | undefined;

  constructor(
    private readonly context: InstanceContext,
    private readonly certifier: Certifier,
    private readonly state: SafetyState,
  ) {}

  private get safety(): HybsterSafety {
    return this.state.safety;
  }

  advance(): void {
    const { state } = this;
    if (state.started) return this.branches.clear();
    if (this.starting) this.start(this.starting.certificate, this.starting.source);
    if (state.started || !this.context.env.voting) return;
    this.makePromise();
    if (state.leading && !this.proposed && !this.starting) this.proposeNewView();
  }

  /** R5 (ViewChange). */
  private makePromise(): void {
    if (this.promiseAsked) return;
    this.promiseAsked = true;
    this.certifier.promise(this.state.view, (promise) => {
      if (promise.view !== this.state.view) return;
      this.promise = promise;
      this.sendViewChange();
    });
  }

  private sendViewChange(): void {
    const { promise, state, context } = this;
    if (!promise || state.started) return;
    const { certifiedTip, tip } = state;
    if (state.leading) this.offers.set(context.env.id, { promise, certifiedTip, tip });
    else
      this.send(context.leader(promise.view), {
        $case: "viewChange",
        value: { promise, certifiedTip },
      });
  }

  onViewChange(from: number, { promise, certifiedTip }: ViewChange): void {
    const { env } = this.context;
    if (promise?.issuer !== from || promise.view >= COUNT_MAX)
      return env.reject(from, "bad-view-change");
    const { view } = promise;
    if (view < this.state.view || this.context.leader(view) !== env.id) return;
    if (view === this.state.view && (this.proposed || this.state.started)) return;
    if ((this.offers.get(from)?.promise.view ?? 0) > view) return;
    const valid = this.certifier.verifyPromise(promise) && this.certifier.verifyTip(certifiedTip);
    if (!valid || !this.safety.precedes(certifiedTip, view))
      return env.reject(from, "bad-view-change");
    this.offers.set(from, { promise, certifiedTip, tip: tipOf(env.crypto.hash, certifiedTip) });
    this.learnFrom(certifiedTip);
  }

  /**
   * R6 (NewView). A certified tip whose entries nobody will give is passed over, and so are its
   * promises.
   */
  private proposeNewView(): void {
    const { state, context } = this;
    const { view } = state;
    const { quorum, id } = context.env;
    const offers = [...this.offers].filter(([, offer]) => offer.promise.view === view);
    if (offers.length < quorum) return;
    const candidates = [
      { source: id, certifiedTip: state.certifiedTip, tip: state.tip },
      ...offers.map(([source, { certifiedTip, tip }]) => ({ source, certifiedTip, tip })),
    ].sort((a, b) => compareSlots(b.tip, a.tip));
    this.keepBranches(candidates.map(({ tip }) => tip));

    const promised = offers.map(([, { promise }]) => promise);
    for (const { source, certifiedTip, tip } of candidates) {
      const promises = this.safety.covering(view, tip, promised).slice(0, quorum);
      if (!this.safety.mayStart(view, tip, promises, quorum)) return;
      if (tip.position < context.chain.committed || !this.branch(tip, source).gathered()) continue;
      const newView = { view, promises, certifiedTip };
      const start = { view, position: tip.position, hash: tip.hash };
      this.proposed = { newView, tip: start, votes: new Map() };
      context.broadcast({
        $case: "hybster",
        value: { body: { $case: "newView", value: newView } },
      });
      return this.voteToStart(start);
    }
  }

  /**
   * R7 (StartSig). The log and the certified tip stay as they are until a start certificate exists.
   */
  onNewView(from: number, newView: NewView): void {
    const { state, context } = this;
    const { view } = newView;
    if (view < state.view || !context.env.voting) return;
    if (view === state.view && (state.started || this.startVote)) return this.sendStartVote();
    const certifiedTip = from === context.leader(view) ? this.verifyNewView(newView) : undefined;
    if (!certifiedTip) return context.env.reject(from, "bad-new-view");
    this.learnFrom(certifiedTip);
    state.enter(view);
    const { position, hash } = tipOf(context.env.crypto.hash, certifiedTip);
    this.voteToStart({ view, position, hash });
  }

  private verifyNewView({ view, promises, certifiedTip }: NewView): TipProof | undefined {
    const { quorum, crypto } = this.context.env;
    if (view >= COUNT_MAX || promises.length !== quorum) return undefined;
    if (!this.certifier.verifyTip(certifiedTip)) return undefined;
    const tip = tipOf(crypto.hash, certifiedTip);
    if (!this.safety.mayStart(view, tip, promises, quorum)) return undefined;
    const signed = promises.every((promise) => this.certifier.verifyPromise(promise));
    return signed ? certifiedTip : undefined;
  }

  private learnFrom({ certificate }: TipProof): void {
    if (this.safety.commits(certificate)) this.state.learnCommit(certificate);
  }

  private voteToStart(tip: Tip): void {
    assert(
      tip.view === this.state.view && !this.startVote,
      "a replica backs one start of its view",
    );
    this.startVote = "asked";
    this.certifier.signStart(tip, (vote) => {
      if (vote?.view !== this.state.view) return;
      this.startVote = vote;
      if (this.state.leading) this.onStartSig(this.context.env.id, vote);
      else this.sendStartVote();
    });
  }

  private sendStartVote(): void {
    const { startVote: vote, state } = this;
    if (typeof vote !== "object" || state.leading || state.started) return;
    this.send(this.context.leader(vote.view), { $case: "startSig", value: vote });
  }

  onStartSig(from: number, vote: Vote): void {
    const { env } = this.context;
    if (!this.proposed) return;
    const { tip, votes } = this.proposed;
    if (!this.safety.isSameTip(vote, tip)) return;
    if (votes.size >= env.quorum || votes.has(from)) return;
    if (!this.certifier.verifyVote("start", from, vote)) return env.reject(from, "bad-vote");
    const quorum = this.safety.quorumFor(tip, votes.set(from, vote), env.quorum);
    if (!quorum) return;
    this.certifier.assemble("start", tip, quorum, (certificate) => {
      if (certificate.view === this.state.view) this.starting = { certificate, source: env.id };
    });
  }

  onStart(from: number, certificate: Certificate): void {
    const { state, context } = this;
    if (!this.safety.mayAdopt(certificate, state.view, context.chain.committed)) return;
    if (certificate.view === state.view && (state.started || this.starting)) return;
    if (!this.certifier.verifyCertificate(certificate))
      return context.env.reject(from, "bad-certificate");
    state.enter(certificate.view);
    this.starting = { certificate, source: from };
  }

  /**
   * R8 (Start). A start certificate commits nothing: the voter now votes for it like any proposal.
   */
  private start(certificate: Certificate, source: number): void {
    const { state, context } = this;
    if (!this.safety.mayAdopt(certificate, state.view, context.chain.committed)) return;
    this.keepBranches([certificate]);
    const branch = this.branch(certificate, source);
    if (!branch.gathered()) return;
    branch.install();
    assert(context.chain.holds(certificate), "a view starts with its whole log in hand");
    state.adopt(certificate);
    context.env.count("view-started", context.id);
    if (!state.leading) return;
    const body = { $case: "certificate", value: certificate } as const;
    context.broadcast({ $case: "hybster", value: { body } });
  }

  gathering(): Branch[] {
    return [...this.branches.values()];
  }

  resend(): void {
    const { env } = this.context;
    this.sendViewChange();
    this.sendStartVote();
    if (!this.proposed) return;
    for (let peer = 0; peer < env.replicas; peer++) {
      if (peer === env.id || this.proposed.votes.has(peer)) continue;
      this.send(peer, { $case: "newView", value: this.proposed.newView });
    }
  }

  leaveView(): void {
    this.promiseAsked = false;
    this.promise = this.proposed = this.startVote = this.starting = undefined;
    this.branches.clear();
    for (const [from, { promise }] of this.offers) {
      if (promise.view < this.state.view) this.offers.delete(from);
    }
  }

  private branch(tip: Point, source: number): Branch {
    const key = toKey(tip.hash);
    const branch = this.branches.get(key) ?? new Branch(this.context, tip, source);
    this.branches.set(key, branch);
    return branch;
  }

  private keepBranches(tips: readonly Point[]): void {
    if (this.branches.size === 0) return;
    const kept = new Set(tips.map((tip) => toKey(tip.hash)));
    for (const key of this.branches.keys()) if (!kept.has(key)) this.branches.delete(key);
  }

  private send(to: number, body: HybsterMessage["body"]): void {
    this.context.send(to, { $case: "hybster", value: { body } });
  }
}
