/** SBFT's fast and slow paths, with c = 0 and the leader as the only collector. */
import { equalBytes } from "../../../formats/bytes.js";
import type { AcceptShares, CommitProof, SbftMessage } from "../../../formats/generated/sbft.js";
import type { Claim, SlottedMessage, SlottedRecord } from "../../../formats/generated/slotted.js";
import { QuorumCollector } from "../../certificates/quorum-collector.js";
import { thresholdScheme } from "../../certificates/schemes.js";
import { nextPeer } from "../../sync/next-peer.js";
import type { InstanceBody } from "../../sync/sync-host.js";
import type { InstanceContext, InstanceType, RecordBody } from "../instance.js";
import { claimBytes, isWellFormed, SIGNATURE_BYTES_MAX } from "../slotted/claims.js";
import type { SharedBody } from "../slotted/log.js";
import type { Round, SlotState } from "../slotted/slots.js";
import { SlottedInstance } from "../slotted/slotted-instance.js";
import type { ViewRules } from "../slotted/view-change.js";
import { Certificates } from "./certificates.js";
import { FastPathPolicy, isHopeful } from "./fast-path.js";
import { type CertificateKind, CERTIFICATES } from "./safety.js";
import * as sbftSafety from "./safety.js";

type Body = NonNullable<SbftMessage["body"]>;

/** Dropped once the view has produced a proof for the slot. */
interface Votes {
  /** What this replica has sent to the leader, for sending again. */
  shares?: AcceptShares;
  commitShare?: Claim;
  /** The view's prepare certificate, verified. */
  certificate?: Claim;
  committing?: boolean;
  collection?: Collection;
}

/** The leader's side of a round. */
interface Collection extends Record<CertificateKind, QuorumCollector<Uint8Array>> {
  readonly startedMs: number;
  hasQuorum: boolean;
}

type SbftSlot = SlotState<Votes>;

class Sbft extends SlottedInstance<Votes> {
  /** Kept, like slots, until a checkpoint covers them. */
  private readonly proofs = new Map<number, CommitProof>();
  private lazyCertificates: Certificates | undefined;
  private fastPath: FastPathPolicy | undefined;
  private lastAsked = this.context.env.id;

  constructor(
    context: InstanceContext,
    private readonly safety: typeof sbftSafety,
  ) {
    super(context);
  }

  private get certificates(): Certificates {
    return (this.lazyCertificates ??= new Certificates(this.context));
  }

  protected onMessage(from: number, message: InstanceBody): boolean {
    const body = message.$case === "sbft" ? message.value.body : undefined;
    if (!body) return false;
    if (body.$case === "shared") {
      this.onShared(from, body.value);
      return true;
    }
    const bare = body.$case === "prepare" || body.$case === "commitShare";
    const claim = bare ? body.value : body.value.claim;
    if (!isWellFormed(claim)) this.context.env.reject(from, "malformed-vote");
    else if (body.$case === "acceptShares") this.onShares(from, claim, body.value.fastShare);
    else if (body.$case === "prepare") this.onPrepare(from, claim);
    else if (body.$case === "commitShare")
      this.collectionOf(claim)?.slow.add(from, claim.signature);
    else this.onProof(from, claim, body.value.fast);
    return true;
  }

  /** The present view's votes on a slot, unless that view has already committed it. */
  private votesOf(slot: SbftSlot): Votes | undefined {
    if (this.proofs.get(slot.position)?.claim?.view === this.view) return undefined;
    return (this.roundOf(slot).votes ??= {});
  }

  protected vote(slot: SbftSlot, round: Round<Votes>, claim: Claim): void {
    const votes = this.votesOf(slot);
    if (!votes) return;
    const { env } = this.context;
    const message = claimBytes(this.context, "sbft-accept", claim);
    const signed: { fast?: Uint8Array; slow?: Uint8Array } = {};
    for (const key of ["fast", "slow"] as const) {
      env.offload({ kind: "sign-share", key, message }, (share) => {
        signed[key] = share;
        if (!signed.fast || !signed.slow || this.presentRound(slot) !== round) return;
        votes.shares = { claim: { ...claim, signature: signed.slow }, fastShare: signed.fast };
        this.sendToLeader({ $case: "acceptShares", value: votes.shares });
      });
    }
    // Starts the leader's clock for the fast path.
    this.collectionOf(claim);
    if (slot.prepared?.view === this.view) votes.certificate = slot.prepared;
    this.commitSlowly(slot);
  }

  /** Where the leader gathers shares on a claim, if that is its present proposal. */
  private collectionOf(claim: Claim): Collection | undefined {
    const { context } = this;
    const slot = claim.view === this.view && this.leads ? this.slots.at(claim.position) : undefined;
    const votes = slot && equalBytes(slot.round?.digest, claim.digest) && this.votesOf(slot);
    if (!votes) return undefined;
    if (votes.collection) return votes.collection;
    const own = this.claimOf(slot);
    const collector = (kind: CertificateKind): QuorumCollector<Uint8Array> => {
      const { key, purpose } = CERTIFICATES[kind];
      return new QuorumCollector(
        thresholdScheme(context.env, key),
        claimBytes(context, purpose, own),
      );
    };
    const collection = (votes.collection = {
      fast: collector("fast"),
      prepare: collector("prepare"),
      slow: collector("slow"),
      startedMs: context.env.clock.nowMs(),
      hasQuorum: false,
    });
    for (const fast of [true, false]) {
      this.combine(collection[fast ? "fast" : "slow"], (signature) => {
        if (this.presentRound(slot)?.votes !== votes) return;
        const proof = { claim: { ...own, signature }, fast };
        context.broadcast(wrap({ $case: "proof", value: proof }));
        this.keepProof(slot, proof.claim, fast);
      });
    }
    return collection;
  }

  private combine(
    shares: QuorumCollector<Uint8Array>,
    done: (signature: Uint8Array) => void,
  ): void {
    const { context } = this;
    shares.combine({
      proved(signature) {
        done(signature);
        context.changed();
      },
      refused(replica) {
        context.env.reject(replica, "bad-share");
        context.changed();
      },
    });
  }

  private onShares(from: number, claim: Claim, fastShare: Uint8Array): void {
    const { env } = this.context;
    if (fastShare.length > SIGNATURE_BYTES_MAX) return env.reject(from, "malformed-vote");
    const collection = this.collectionOf(claim);
    const slot = this.slots.at(claim.position);
    if (!collection || !slot) return;
    const { fast, prepare } = collection;
    fast.add(from, fastShare);
    prepare.add(from, claim.signature);
    if (collection.hasQuorum || !prepare.full) return;
    collection.hasQuorum = true;
    const policy = (this.fastPath ??= new FastPathPolicy());
    const waitMs = isHopeful(env, fast)
      ? policy.waitMs(env, env.clock.nowMs() - collection.startedMs)
      : 0;
    if (waitMs === 0) return this.prepareSlowly(slot, collection);
    const giveUp = (): void => {
      if (this.presentRound(slot)?.votes?.collection !== collection) return;
      // All shares came in time. Only a bad one can still spoil the fast path.
      if (fast.full) return env.clock.after(waitMs, giveUp);
      policy.miss(env);
      this.prepareSlowly(slot, collection);
    };
    env.clock.after(waitMs, giveUp);
  }

  private prepareSlowly(slot: SbftSlot, collection: Collection): void {
    this.combine(collection.prepare, (signature) => {
      const votes = this.presentRound(slot)?.votes;
      if (votes?.collection !== collection) return;
      votes.certificate = { ...this.claimOf(slot), signature };
      this.context.broadcast(wrap({ $case: "prepare", value: votes.certificate }));
      this.commitSlowly(slot);
    });
  }

  private onPrepare(from: number, sent: Claim): void {
    const slot = sent.view === this.view ? this.slots.open(sent.position) : undefined;
    const votes = slot && this.votesOf(slot);
    if (!votes || votes.certificate) return;
    this.certificates.check(from, "prepare", sent, (claim) => {
      if (this.presentRound(slot)?.votes !== votes) return;
      votes.certificate = claim;
      this.commitSlowly(slot);
    });
  }

  /** Stores the prepare certificate of an accepted proposal, and then says so to the leader. */
  private commitSlowly(slot: SbftSlot): void {
    const { round } = slot;
    const votes = round?.votes;
    const claim = votes?.certificate;
    if (!round || !claim || votes.committing) return;
    if (!this.safety.mayCommit(round.durable ? round.digest : undefined, claim)) return;
    votes.committing = true;
    this.prepareThen(slot, round, claim, () => {
      const message = claimBytes(this.context, "sbft-commit", claim);
      this.context.env.offload({ kind: "sign-share", key: "slow", message }, (signature) => {
        if (this.presentRound(slot)?.votes !== votes) return;
        votes.commitShare = { ...claim, signature };
        this.sendToLeader({ $case: "commitShare", value: votes.commitShare });
      });
    });
  }

  /** A proof from any view commits its slot. */
  private onProof(from: number, sent: Claim, fast: boolean): void {
    const slot = sent.position > this.context.chain.committed && this.slots.open(sent.position);
    if (!slot || slot.decided) return;
    this.certificates.check(from, fast ? "fast" : "slow", sent, (claim) => {
      if (!slot.decided) this.keepProof(slot, claim, fast);
    });
  }

  private keepProof(slot: SbftSlot, claim: Claim, fast: boolean): void {
    const { env, id } = this.context;
    env.count(fast ? "fast-path" : "slow-path", id);
    if (fast) this.fastPath?.hit();
    if (slot.round && claim.view === this.view) slot.round.votes = undefined;
    this.proofs.set(slot.position, { claim, fast });
    this.persistProof({ claim, fast });
    this.context.relay(wrap({ $case: "proof", value: { claim, fast } }), 0);
    this.decide(slot, claim.digest);
  }

  protected remind(to: number, slot: SbftSlot, view: number): void {
    const send = (body: Body): void => this.context.send(to, wrap(body));
    const proof = this.proofs.get(slot.position);
    if (proof) return send({ $case: "proof", value: proof });
    const votes = view === this.view ? slot.round?.votes : undefined;
    if (votes?.certificate && this.leads) send({ $case: "prepare", value: votes.certificate });
    if (to !== this.leader) return;
    if (votes?.shares) send({ $case: "acceptShares", value: votes.shares });
    if (votes?.commitShare) send({ $case: "commitShare", value: votes.commitShare });
  }

  override sendProof(to: number, position: number): void {
    super.sendProof(to, position);
    const value = this.proofs.get(position);
    if (value) this.context.send(to, wrap({ $case: "proof", value }));
  }

  /** Proofs convince anyone, so a follower asks only the leader and one other peer at a time. */
  protected askToRetransmit(body: SharedBody, ahead: number | undefined): void {
    if (this.leads) return this.broadcastShared(body);
    this.lastAsked = nextPeer(this.context.env, this.lastAsked);
    for (const peer of new Set([this.leader, this.lastAsked, ahead ?? this.leader])) {
      this.sendShared(peer, body);
    }
  }

  protected viewRules(): ViewRules<Votes> {
    return {
      claimsOf: this.safety.claimsOf,
      admits: (claim) => {
        const own = this.slots.at(claim.position)?.prepared;
        const same =
          own?.view === claim.view &&
          equalBytes(own.digest, claim.digest) &&
          equalBytes(own.signature, claim.signature);
        return same || this.certificates.isPrepared(claim);
      },
      plan: this.safety.planView,
    };
  }

  protected override sweep(): boolean {
    if (!super.sweep()) return false;
    for (const position of this.proofs.keys()) {
      if (!this.slots.at(position)) this.proofs.delete(position);
    }
    return true;
  }

  restore(record: RecordBody): void {
    const body = record.$case === "sbft" ? record.value.body : undefined;
    if (body?.$case === "shared") return this.restoreShared(body.value);
    const claim = body?.value.claim;
    if (!claim) return;
    this.proofs.set(claim.position, body.value);
    this.decide(this.slots.ensure(claim.position), claim.digest);
  }

  override save(): void {
    for (const proof of this.proofs.values()) this.persistProof(proof);
    super.save();
  }

  private persistProof(value: CommitProof): void {
    this.context.persist({ $case: "sbft", value: { body: { $case: "proof", value } } });
  }

  private sendToLeader(body: Body): void {
    if (this.leads) this.onMessage(this.leader, wrap(body));
    else this.context.send(this.leader, wrap(body));
  }

  protected wrapMessage(value: SlottedMessage): InstanceBody {
    return wrap({ $case: "shared", value });
  }

  protected wrapRecord(value: SlottedRecord): RecordBody {
    return { $case: "sbft", value: { body: { $case: "shared", value } } };
  }
}

function wrap(body: Body): InstanceBody {
  return { $case: "sbft", value: { body } };
}

/** An instance is handed its rules, so that a test can hand it weaker ones. */
export function sbftType(safety = sbftSafety): InstanceType {
  return {
    commitTrips: 2,
    wishesNeeded: (env) => env.faults + 1,
    create: (context) => new Sbft(context, safety),
  };
}
