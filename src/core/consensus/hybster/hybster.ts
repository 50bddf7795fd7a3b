import { equalBytes } from "../../../formats/bytes.js";
import type {
  Certificate,
  CertifiedTip,
  HybsterMessage,
  Prepare,
} from "../../../formats/generated/hybster.js";
import type { Stored } from "../../chain.js";
import type { Delivery, LinkedEntries, WantedEntries, WantedPayload } from "../../sync/needs.js";
import { nextPeer } from "../../sync/next-peer.js";
import type { InstanceBody } from "../../sync/sync-host.js";
import type {
  Instance,
  InstanceContext,
  InstanceType,
  KeyedSignature,
  PeerProgress,
  RecordBody,
  Slot,
  VotingPolicy,
} from "../instance.js";
import { Certifier } from "./certifier.js";
import { headerTip, type HybsterSafety } from "./claims.js";
import { Collector } from "./collector.js";
import { bare, Proposals } from "./proposals.js";
import { compareSlots } from "./safety.js";
import * as hybsterSafety from "./safety.js";
import { SafetyState } from "./safety-state.js";
import { ViewChanger } from "./view-change.js";
import { Voter } from "./voter.js";

export function hybsterType(
  { linear }: { linear: boolean },
  safety: HybsterSafety = hybsterSafety,
): InstanceType {
  return {
    commitTrips: 1,
    wishesNeeded: (env) => env.quorum,
    create: (context) => new Hybster(context, safety, linear),
  };
}

/** The least wait before repeating. Distant peers get longer. */
const RESEND_TICKS = 5;
const NOTHING_ANNOUNCED: Slot = { view: 0, position: 0 };

/** Routes messages to the rules of Hybster, and repeats what goes unanswered (R9, Catch-up). */
export class Hybster implements Instance {
  readonly windowShut = false;
  private readonly state: SafetyState;
  private readonly proposals: Proposals;
  private readonly collector: Collector;
  private readonly voter: Voter;
  private readonly certifier: Certifier;
  private changer: ViewChanger | undefined;
  private stalledTicks = 0;
  private stalledAt: Certificate | undefined;
  private reminded: number;

  constructor(
    private readonly context: InstanceContext,
    safety: HybsterSafety,
    linear: boolean,
  ) {
    const certifier = (this.certifier = new Certifier(context, safety, linear));
    const state = (this.state = new SafetyState(context, safety, certifier.genesis(), () =>
      this.leaveView(),
    ));
    this.proposals = new Proposals(context, certifier, state);
    this.collector = new Collector(context, certifier, state);
    this.voter = new Voter(context, certifier, state, this.proposals, this.collector);
    this.reminded = context.env.id;
  }

  get view(): number {
    return this.state.view;
  }

  get settled(): boolean {
    return this.state.settled;
  }

  get viewStart(): number {
    return this.state.viewStart;
  }

  get tip(): number {
    return this.state.started ? this.context.chain.tip : this.context.chain.committed;
  }

  get voted(): number {
    return this.context.chain.tip;
  }

  get certified(): number {
    return this.context.fetcher.certified;
  }

  get announced(): Slot {
    return this.proposals.latest ?? NOTHING_ANNOUNCED;
  }

  /** Most instances of a large cluster never change views. */
  private get viewChanger(): ViewChanger {
    return (this.changer ??= new ViewChanger(this.context, this.certifier, this.state));
  }

  accepted(position: number): Stored | undefined {
    return position <= this.tip ? this.context.chain.at(position) : undefined;
  }

  canPropose(): boolean {
    return this.voter.canPropose();
  }

  propose(payload: Uint8Array): void {
    const { chain } = this.context;
    chain.put(chain.tip + 1, chain.store(payload));
    this.voter.signHeaders();
  }

  signatureIn(message: InstanceBody): KeyedSignature | undefined {
    const body = message.$case === "hybster" ? message.value.body : undefined;
    const header = body?.$case === "prepare" ? body.value.header : undefined;
    return header && this.proposals.isNews(header) ? this.certifier.signatureOf(header) : undefined;
  }

  receive(from: number, body: InstanceBody): void {
    if (body.$case === "hybster") this.onMessage(from, body.value);
    else this.context.env.reject(from, "wrong-protocol");
  }

  wantedEntries(): WantedEntries[] {
    return this.changer?.gathering().flatMap((branch) => branch.wantedEntries()) ?? [];
  }

  wantedPayloads(): WantedPayload[] {
    const gathered = this.changer?.gathering().flatMap((branch) => branch.wantedPayloads());
    return [...(gathered ?? []), ...this.proposals.wanted()];
  }

  onEntries(entries: LinkedEntries): void {
    for (const branch of this.changer?.gathering() ?? []) branch.onEntries(entries);
  }

  onPayloads(delivery: Delivery): void {
    this.proposals.onPayloads(delivery);
    for (const branch of this.changer?.gathering() ?? []) branch.onPayloads(delivery);
  }

  private onMessage(from: number, { body }: HybsterMessage): void {
    switch (body?.$case) {
      case "prepare":
        return this.onPrepare(from, body.value);
      case "commitSig":
        this.context.noteSigned(from, body.value);
        return this.collector.onVote(from, body.value);
      case "certificate":
        return this.onCertificate(from, body.value);
      case "viewChange":
        return this.viewChanger.onViewChange(from, body.value);
      case "newView":
        return this.viewChanger.onNewView(from, body.value);
      case "startSig":
        return this.changer?.onStartSig(from, body.value);
      case "reminder":
        return this.onReminder(from, body.value);
      case undefined:
        return this.context.env.reject(from, "empty-message");
    }
  }

  private onPrepare(from: number, prepare: Prepare): void {
    if (prepare.header) this.noteSent(from, prepare.header, prepare.payload.length);
    const proposal = this.proposals.onPrepare(from, prepare);
    if (!proposal) return;
    const { view, position, hash, header } = proposal;
    const vote = { view, position, hash, share: header.share, attestation: header.attestation };
    const leader = this.context.leader(view);
    this.context.noteSigned(leader, vote);
    this.collector.add(leader, vote);
  }

  private noteSent(from: number, { view, position }: Slot, payloadBytes: number): void {
    if (view === this.view && from === this.context.leader(view))
      this.context.inflow.onLeader(position, payloadBytes);
  }

  private onCertificate(from: number, certificate: Certificate): void {
    this.noteSent(from, certificate, 0);
    if (this.state.safety.commits(certificate)) this.collector.onCommit(from, certificate);
    else this.viewChanger.onStart(from, certificate);
  }

  private onReminder(from: number, { certificate, headers }: CertifiedTip): void {
    const { env } = this.context;
    if (!certificate || headers.length > env.rules.pipelineDepth)
      return env.reject(from, "bad-evidence");
    const order = compareSlots(this.state.highestCommit, certificate);
    if (order > 0 || (order === 0 && certificate.start)) this.sendCommit(from);
    this.onCertificate(from, certificate);
    for (const header of headers) this.onPrepare(from, bare(header));
  }

  advance(policy: VotingPolicy): void {
    const { state, proposals } = this;
    proposals.commitBuffered();
    state.adoptCommit();
    this.collector.advance();
    this.voter.advance(policy);
    proposals.release(
      Math.max(this.context.chain.committed, state.started ? state.tip.position : 0),
    );
    if (!state.started || this.changer) this.viewChanger.advance();
  }

  enterView(view: number): void {
    this.state.enter(view);
  }

  private leaveView(): void {
    this.proposals.release(Infinity);
    this.collector.leaveView();
    this.voter.leaveView();
    this.changer?.leaveView();
    this.stalledTicks = 0;
    this.context.changed();
  }

  tick(): void {
    const { state, context } = this;
    const { highestCommit } = state;
    // A snapshot or an anchor can commit entries whose certificate this replica still needs.
    const uncertified = context.chain.committed > highestCommit.position;
    const waiting = uncertified || !state.settled || state.lacksCommit(state.tip);
    if (!waiting || this.stalledAt !== highestCommit) this.stalledTicks = 0;
    this.stalledAt = highestCommit;
    if (!waiting || ++this.stalledTicks < RESEND_TICKS) return;
    if (this.stalledTicks < context.sync.resendTicks()) return;
    this.stalledTicks = 0;

    if (!state.started) return this.viewChanger.resend();
    this.voter.resend();
    if (!state.leading) {
      this.reminded = nextPeer(context.env, this.reminded);
      return this.send(this.reminded, { $case: "reminder", value: state.certifiedTip });
    }
    for (let peer = 0; peer < context.env.replicas; peer++) {
      if (peer === context.env.id || this.collector.hasVoted(peer, state.tip.position)) continue;
      this.send(peer, { $case: "reminder", value: state.certifiedTip });
    }
  }

  sendProof(to: number, position: number): void {
    this.sendCommit(to);
    const { latest } = this.proposals;
    if (!latest || position <= this.state.highestCommit.position) return;
    this.send(to, { $case: "prepare", value: bare(latest) });
  }

  retransmit(to: number, peer: PeerProgress): void {
    const { highestCommit, certifiedTip, started, view } = this.state;
    const behind = (slot: Slot): boolean =>
      peer.view < slot.view || (peer.view === slot.view && !peer.settled);
    if (peer.committed < highestCommit.position || behind(highestCommit)) this.sendCommit(to);
    if (
      started &&
      certifiedTip.certificate.start &&
      peer.view <= view &&
      behind(certifiedTip.certificate)
    ) {
      this.send(to, { $case: "certificate", value: certifiedTip.certificate });
    }
  }

  find(position: number, digest: Uint8Array): Uint8Array | undefined {
    const proposal = this.proposals.at(position);
    return equalBytes(proposal?.header.digest, digest) ? proposal?.payload : undefined;
  }

  restore(body: RecordBody): void {
    if (body.$case === "hybster") this.state.restore(body.value);
  }

  start(): void {
    const { state, context } = this;
    context.fetcher.commit(state.highestCommit);
    for (const header of state.certifiedTip.headers) {
      const { share, attestation } = header;
      const vote = { share, attestation, ...headerTip(context.env.crypto.hash, header) };
      this.proposals.announce(header);
      this.collector.add(context.leader(header.view), vote);
    }
  }

  save(): void {
    this.state.persist();
  }

  private sendCommit(to: number): void {
    const { highestCommit } = this.state;
    if (highestCommit.view + highestCommit.position === 0) return;
    this.send(to, { $case: "certificate", value: highestCommit });
  }

  private send(to: number, body: HybsterMessage["body"]): void {
    this.context.send(to, { $case: "hybster", value: { body } });
  }
}
