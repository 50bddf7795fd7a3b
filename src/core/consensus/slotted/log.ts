/**
 * The normal case that PBFT and SBFT share: proposals are accepted, decided and delivered in order.
 */
import { assert, defined } from "../../../formats/assert.js";
import { copyBytes, equalBytes, NO_BYTES } from "../../../formats/bytes.js";
import type {
  Claim,
  PrePrepare,
  SlottedMessage,
  SlottedRecord,
  ViewRecord,
} from "../../../formats/generated/slotted.js";
import { PAYLOAD_BYTES_MAX } from "../../../formats/limits.js";
import type { PayloadKeeper, Stored } from "../../chain.js";
import type { InstanceBody } from "../../sync/sync-host.js";
import type {
  InstanceContext,
  KeyedSignature,
  RecordBody,
  Slot,
  VotingPolicy,
} from "../instance.js";
import { claimBytes, copyClaim, isWellFormed } from "./claims.js";
import { isOnlyDigest, mayAccept } from "./safety.js";
import { type Round, Slots, type SlotState } from "./slots.js";

export type SharedBody = NonNullable<SlottedMessage["body"]>;

const FIRST_VIEW: ViewRecord = { view: 0, newView: undefined, base: 0, digests: [] };
const NOTHING_ANNOUNCED: Slot = { view: 0, position: 0 };

export abstract class SlottedLog<Votes> {
  announced = NOTHING_ANNOUNCED;
  protected readonly slots: Slots<Votes>;
  protected present = FIRST_VIEW;
  /** The latest header that may be passed on. */
  protected latestHeader: Claim | undefined;
  /** The highest slot decided by votes. */
  protected lastDecided = 0;
  /** Slots up to here are accepted in the present view, or were committed before their turn. */
  private cursor = 0;

  constructor(protected readonly context: InstanceContext) {
    this.slots = new Slots(context);
  }

  /** Casts the first vote on a slot, now that its acceptance is on disk. */
  protected abstract vote(slot: SlotState<Votes>, round: Round<Votes>, claim: Claim): void;
  protected abstract wrapMessage(message: SlottedMessage): InstanceBody;
  protected abstract wrapRecord(record: SlottedRecord): RecordBody;

  get view(): number {
    return this.present.view;
  }

  get settled(): boolean {
    return this.present.view === 0 || this.present.newView !== undefined;
  }

  get viewStart(): number {
    return this.settled ? this.present.base + this.present.digests.length : this.tip;
  }

  get tip(): number {
    return Math.max(this.cursor, this.context.chain.committed);
  }

  get voted(): number {
    const { committed } = this.context.chain;
    const last = this.slots.after(committed).findLast(({ accepted }) => accepted.length > 0);
    return last?.position ?? committed;
  }

  /** Slots are decided one by one, so a decision counts only once all before it are known. */
  get certified(): number {
    let position = this.context.fetcher.certified;
    while (position < this.lastDecided && this.slots.at(position + 1)?.decided) position++;
    return position;
  }

  get windowShut(): boolean {
    return this.settled && this.context.chain.committed >= this.slots.high;
  }

  get uncommitted(): PayloadKeeper {
    return this.slots;
  }

  protected get leader(): number {
    return this.context.leader(this.view);
  }

  protected get leads(): boolean {
    return this.leader === this.context.env.id;
  }

  accepted(position: number): Stored | undefined {
    if (position <= this.context.chain.committed || position > this.cursor) return undefined;
    return this.slots.at(position)?.accepted.at(-1);
  }

  find(position: number, digest: Uint8Array): Uint8Array | undefined {
    const slot = position > this.context.chain.committed ? this.slots.at(position) : undefined;
    return slot && this.slots.payload(slot, digest);
  }

  canPropose(): boolean {
    const { env, chain } = this.context;
    if (!env.voting || !this.settled || !this.leads) return false;
    const { tip } = this;
    const end = Math.min(chain.committed + env.rules.pipelineDepth, this.slots.high);
    // After a restart the next slot may hold a proposal that has not been taken up again yet.
    return tip >= this.viewStart && tip < end && !this.slots.at(tip + 1)?.round?.digest;
  }

  propose(payload: Uint8Array): void {
    assert(this.canPropose(), "a leader proposes only when it has room");
    const { env, chain } = this.context;
    const slot = this.slots.ensure(this.tip + 1);
    const stored = chain.store(payload);
    const claim = { view: this.view, position: slot.position, digest: stored.digest };
    const message = claimBytes(this.context, "pre-prepare", claim);
    const round = this.roundOf(slot);
    round.digest = stored.digest;
    this.cursor = slot.position;
    this.announce(claim);
    this.context.changed();
    if (!env.pooled) {
      round.header = { ...claim, signature: env.crypto.sign(message) };
      return this.accept(slot, round, stored);
    }
    // The pool signs while the disk syncs, so the record has no signature.
    let awaited = 2;
    const onPart = (): void => {
      if (--awaited === 0 && this.presentRound(slot) === round) this.onAccepted(slot, round);
    };
    this.accept(slot, round, stored, onPart);
    env.offload({ kind: "sign", message }, (signature) => {
      round.header = { ...claim, signature: copyBytes(signature) };
      onPart();
      this.context.changed();
    });
  }

  protected onPrePrepare(from: number, { header, payload }: PrePrepare): void {
    const { env, chain } = this.context;
    if (payload.length > PAYLOAD_BYTES_MAX) return env.reject(from, "payload-too-large");
    const slot = this.onHeader(from, header);
    if (!slot || slot.position <= chain.committed) return;
    if (slot.position > this.reach(payload.length)) return;
    const digest = this.slots.missing(slot);
    if (!digest || !equalBytes(digest, header?.digest)) return;
    if (!equalBytes(env.crypto.hash(payload), digest)) return env.reject(from, "wrong-payload");
    slot.held = { digest, payload };
    const value = { header: slot.round?.header, payload };
    if (value.header)
      this.context.relay(
        this.wrapMessage({ body: { $case: "prePrepare", value } }),
        payload.length,
      );
  }

  /** The last slot for which a message is taken. Far ahead of its turn only a small payload is. */
  protected reach(payloadBytes: number): number {
    const depth = this.context.env.rules.pipelineDepth;
    const small = payloadBytes * this.slots.window <= PAYLOAD_BYTES_MAX * depth;
    return Math.min(this.slots.reach, small ? Infinity : this.tip + 2 * depth);
  }

  /** Takes a header from its leader or from anyone else. Gives its slot if it has a proposal. */
  protected onHeader(from: number, sent: Claim | undefined): SlotState<Votes> | undefined {
    const { env } = this.context;
    if (!isWellFormed(sent)) return void env.reject(from, "malformed-header");
    const slot = this.slotOf(sent);
    if (!this.isNews(sent, slot)) return slot;
    if (!this.context.verify(this.signatureOf(sent))) {
      return void env.reject(from, "bad-header-signature");
    }
    const header = copyClaim(sent);
    this.publish(header);
    if (slot) Object.assign(this.roundOf(slot), { header, digest: header.digest });
    return slot;
  }

  /** The slot that a header would fill. */
  protected slotOf({ view, position }: Claim): SlotState<Votes> | undefined {
    const fresh = view === this.view && (!this.settled || position > this.viewStart);
    return fresh ? this.slots.open(position) : undefined;
  }

  /** The first proposal for a slot stands, whatever else its leader signs. */
  protected isNews(header: Claim, slot: SlotState<Votes> | undefined): boolean {
    if (header.view > this.view) return false;
    return slot ? !slot.round?.digest : isAfter(header, this.announced);
  }

  protected signatureOf(header: Claim): KeyedSignature {
    const message = claimBytes(this.context, "pre-prepare", header);
    const replica = this.context.leader(header.view);
    return { key: "identity", replica, message, signature: header.signature };
  }

  protected decide(slot: SlotState<Votes>, digest: Uint8Array): void {
    slot.decided ??= copyBytes(digest);
    this.lastDecided = Math.max(this.lastDecided, slot.position);
  }

  protected deliver(): void {
    const { chain } = this.context;
    let position = chain.committed;
    while (position < this.lastDecided) {
      const slot = this.slots.at(position + 1);
      const stored = slot?.decided && this.slots.store(slot, slot.decided);
      if (!stored) break;
      chain.put(++position, stored);
    }
    chain.commit(position);
  }

  protected acceptInOrder(policy: VotingPolicy): void {
    const { env, chain } = this.context;
    if (!env.voting || !this.settled) return;
    for (this.cursor = Math.max(this.cursor, this.slots.floor); ; this.cursor++) {
      const slot = this.slots.at(this.cursor + 1);
      const stored = slot && this.admit(slot, policy);
      if (stored) this.accept(slot, this.roundOf(slot), stored);
      else if (this.cursor >= chain.committed) return;
    }
  }

  /** Gives the payload's place in the journal if the slot may be accepted now. */
  private admit(slot: SlotState<Votes>, policy: VotingPolicy): Stored | undefined {
    const { env, chain } = this.context;
    const { position } = slot;
    const digest = slot.round?.digest;
    if (!digest) return undefined;
    const { view, viewStart } = this;
    const state = { view, viewStart, committed: chain.committed, high: this.slots.high };
    if (!mayAccept(state, slot, digest, env.rules.pipelineDepth)) return undefined;
    const known = this.slots.acceptance(slot, digest);
    if (known?.view === view) return known;
    const fresh = position > viewStart;
    if (position <= chain.committed) {
      // Replicas that have not committed the slot may still need this vote.
      const agrees = !fresh || equalBytes(chain.at(position)?.digest, digest);
      return agrees ? { digest, location: 0, size: 0 } : undefined;
    }
    if (fresh) {
      const payload = this.slots.payload(slot, digest);
      if (!payload || policy(position, payload) === "wait") return undefined;
    }
    return this.slots.store(slot, digest);
  }

  private accept(
    slot: SlotState<Votes>,
    round: Round<Votes>,
    stored: Stored,
    onDurable = (): void => this.onAccepted(slot, round),
  ): void {
    const { view } = this;
    const { digest, location, size } = stored;
    const { header } = round;
    assert(this.settled && slot.position <= this.slots.high, "votes stay within the window");
    assert(isOnlyDigest(slot, view, digest), "a replica accepts one digest per view and slot");
    const others = slot.accepted.filter((other) => !equalBytes(other.digest, digest));
    const signature = header?.signature ?? NO_BYTES;
    slot.accepted = [...others, { view, digest, location, size, signature }];
    this.persistSlotThen(slot, round, onDurable);
  }

  private onAccepted(slot: SlotState<Votes>, round: Round<Votes>): void {
    const { header } = round;
    round.durable = true;
    if (header && this.leads) {
      this.publish(header);
      const payload = this.find(slot.position, header.digest);
      if (payload) this.broadcastShared({ $case: "prePrepare", value: { header, payload } });
    }
    this.vote(slot, round, this.claimOf(slot));
  }

  /** Records that this view has prepared a slot, which every later report will say. */
  protected prepareThen(
    slot: SlotState<Votes>,
    round: Round<Votes>,
    claim: Claim,
    next: () => void,
  ): void {
    const accepted = round.durable && equalBytes(claim.digest, round.digest);
    assert(accepted && claim.view === this.view, "a replica prepares only what it has accepted");
    assert(claim.view >= (slot.prepared?.view ?? 0), "a later preparation is never replaced");
    slot.prepared = claim;
    this.persistSlotThen(slot, round, next);
  }

  /** Persists a slot. Once that is durable, goes on unless its view is over. */
  private persistSlotThen(slot: SlotState<Votes>, round: Round<Votes>, next: () => void): void {
    this.persistSlot(slot);
    this.context.persistThen(() => this.presentRound(slot) === round, next);
  }

  protected persistSlot({ position, accepted, prepared }: SlotState<Votes>): void {
    const value = { position, accepted, prepared };
    this.context.persist(this.wrapRecord({ body: { $case: "slot", value } }));
  }

  /** Moves to a view, or starts the present one. */
  protected adopt(record: ViewRecord): void {
    const { view, base, digests } = record;
    const sameView = view === this.view;
    this.present = record;
    this.cursor = 0;
    if (!sameView) for (const slot of this.slots.all()) slot.round = undefined;
    if (!record.newView) return;
    // Headers may have come before the NEW-VIEW. Those for slots that it covers are void.
    for (const { position, round } of this.slots.all()) {
      if (round && position <= this.viewStart) round.digest = round.header = undefined;
    }
    digests.forEach((digest, i) => {
      const position = base + 1 + i;
      if (position > this.slots.floor) this.roundOf(this.slots.ensure(position)).digest = digest;
    });
    this.slots.dropAbandoned();
    this.announce({ view, position: this.viewStart });
  }

  /** After a restart, binds this replica to what it accepted in this view. It then votes again. */
  protected resume(): void {
    for (const slot of this.slots.all()) {
      const { position } = slot;
      const last = slot.accepted.at(-1);
      if (last?.view !== this.view) continue;
      const { view, digest } = last;
      let { signature } = last;
      if (signature.length === 0 && this.leads && position > this.viewStart) {
        const message = claimBytes(this.context, "pre-prepare", { view, position, digest });
        signature = this.context.env.crypto.sign(message);
      }
      const round = this.roundOf(slot);
      round.digest = digest;
      if (signature.length > 0)
        this.publish((round.header = { view, position, digest, signature }));
    }
  }

  protected roundOf(slot: SlotState<Votes>): Round<Votes> {
    return (slot.round ??= { view: this.view, durable: false });
  }

  /**
   * What a callback must ask before it goes on with a slot. A change of view clears the rounds of the
   * slots that are kept, but a checkpoint may have swept this one away first.
   */
  protected presentRound({ round }: SlotState<Votes>): Round<Votes> | undefined {
    return round?.view === this.view ? round : undefined;
  }

  /** The present view's proposal for a slot, unsigned. */
  protected claimOf({ position, round }: SlotState<Votes>): Claim {
    const digest = defined(round?.digest, "the slot's proposal");
    return { view: this.view, position, digest, signature: NO_BYTES };
  }

  protected sendShared(to: number, body: SharedBody): void {
    this.context.send(to, this.wrapMessage({ body }));
  }

  protected broadcastShared(body: SharedBody): void {
    this.context.broadcast(this.wrapMessage({ body }));
  }

  private publish(header: Claim): void {
    if (!this.latestHeader || isAfter(header, this.latestHeader)) this.latestHeader = header;
    this.announce(header);
  }

  private announce({ view, position }: Slot): void {
    if (isAfter({ view, position }, this.announced)) this.announced = { view, position };
  }
}

function isAfter(a: Slot, b: Slot): boolean {
  return a.view === b.view ? a.position > b.position : a.view > b.view;
}
