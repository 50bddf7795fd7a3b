/** The recovery that PBFT and SBFT share: view changes, retransmission, catching up and restart. */
import { assert } from "../../../formats/assert.js";
import { HASH_BYTES } from "../../../formats/bytes.js";
import type {
  CatchUp,
  Claim,
  NewView,
  SlottedMessage,
  SlottedRecord,
  Stalled,
  ViewChange,
  ViewRecord,
} from "../../../formats/generated/slotted.js";
import { COUNT_MAX } from "../../../formats/limits.js";
import type { Delivery, WantedEntries, WantedPayload } from "../../sync/needs.js";
import type { InstanceBody } from "../../sync/sync-host.js";
import type {
  Instance,
  KeyedSignature,
  PeerProgress,
  RecordBody,
  VotingPolicy,
} from "../instance.js";
import { EarlyMessages, slotMessageOf } from "./early-messages.js";
import { CommitReports, reportOf } from "./commit-reports.js";
import { type SharedBody, SlottedLog } from "./log.js";
import { Puller } from "./puller.js";
import { Retry } from "./retry.js";
import type { SlotState } from "./slots.js";
import { type Opening, ViewChanges, type ViewRules } from "./view-change.js";

/** A peer's calls for help are answered once in this many ticks. */
const ANSWER_GAP_TICKS = 3;

export abstract class SlottedInstance<Votes> extends SlottedLog<Votes> implements Instance {
  private readonly retry = new Retry(this.context.sync);
  private lastCommitted = 0;
  /** A peer that says it has committed more. */
  private ahead: number | undefined;
  /** The view whose NEW-VIEW is not on disk yet, and so must not be passed on. */
  private unsyncedView: number | undefined;
  // Most instances of a large cluster never need these.
  private lazyViewChanges: ViewChanges<Votes> | undefined;
  private lazyPuller: Puller<Votes> | undefined;
  private early: EarlyMessages | undefined;
  private reports: CommitReports | undefined;
  private answeredAtTick: Map<number, number> | undefined;

  protected abstract viewRules(): ViewRules<Votes>;
  /** Takes a message of the protocol's own. False if it belongs to another. */
  protected abstract onMessage(from: number, body: InstanceBody): boolean;
  /** Repeats to a peer that is in `view` what this replica has sent it about a slot. */
  protected abstract remind(to: number, slot: SlotState<Votes>, view: number): void;
  /** Sends a call for help to those who can answer it. */
  protected abstract askToRetransmit(body: SharedBody, ahead: number | undefined): void;
  abstract restore(body: RecordBody): void;

  private get viewChanges(): ViewChanges<Votes> {
    return (this.lazyViewChanges ??= new ViewChanges(this.context, this.slots, this.viewRules()));
  }

  private get puller(): Puller<Votes> {
    return (this.lazyPuller ??= new Puller(this.context, this.slots));
  }

  signatureIn(body: InstanceBody): KeyedSignature | undefined {
    const { claim, payload } = slotMessageOf(body) ?? {};
    if (!claim || !payload || !this.isNews(claim, this.slotOf(claim))) return undefined;
    return this.signatureOf(claim);
  }

  receive(from: number, body: InstanceBody): void {
    const message = slotMessageOf(body);
    if (message) {
      const { view, position } = message.claim;
      // PBFT's votes travel apart from payloads, and may overtake them.
      const inOrder = body.$case !== "pbft" || message.payload !== undefined;
      if (inOrder && view === this.view && from === this.leader)
        this.context.inflow.onLeader(position, message.payload?.length ?? 0);
      if (view >= this.view && position > this.reach(message.payload?.length ?? 0))
        (this.early ??= new EarlyMessages(this.context)).keep(from, body, message);
    }
    if (!this.onMessage(from, body)) this.context.env.reject(from, "wrong-protocol");
  }

  override find(position: number, digest: Uint8Array): Uint8Array | undefined {
    return super.find(position, digest) ?? this.early?.find(position, digest);
  }

  /** Slots are known by their digests, so only the fetcher walks entries. */
  wantedEntries(): WantedEntries[] {
    return [];
  }

  onEntries(): void {}

  wantedPayloads(): WantedPayload[] {
    return this.waiting ? this.puller.wanted(this.tip) : [];
  }

  onPayloads(delivery: Delivery): void {
    this.puller.onPayloads(delivery, this.tip);
  }

  /** Some slot is proposed or decided, and not committed here. */
  private get waiting(): boolean {
    const proposed = this.announced.view === this.view ? this.announced.position : 0;
    return Math.max(proposed, this.lastDecided) > this.context.chain.committed;
  }

  private takeEarly(): void {
    this.early?.release(
      (payloadBytes) => this.reach(payloadBytes),
      (from, body) => {
        this.onMessage(from, body);
        this.context.changed();
      },
    );
  }

  protected onShared(from: number, { body }: SlottedMessage): void {
    switch (body?.$case) {
      case "prePrepare":
        return this.onPrePrepare(from, body.value);
      case "viewChange":
        return this.onViewChange(from, body.value);
      case "newView":
        return this.onNewView(from, body.value);
      case "stalled":
        return this.onStalled(from, body.value);
      case "catchUp":
        return this.onCatchUp(from, body.value);
      case undefined:
        return this.context.env.reject(from, "empty-message");
    }
  }

  advance(policy: VotingPolicy): void {
    if (!this.settled && this.leads && this.context.env.voting) {
      const opening = this.viewChanges.lead(this.view);
      if (opening) this.open(opening, true);
    }
    this.takeEarly();
    this.deliver();
    this.acceptInOrder(policy);
    this.sweep();
    const { committed } = this.context.chain;
    if (committed === this.lastCommitted) return;
    this.lastCommitted = committed;
    this.ahead = undefined;
    this.reports?.forget(committed);
    if (this.settled) this.retry.reset();
  }

  protected sweep(): boolean {
    return this.slots.sweep();
  }

  tick(): void {
    if (!this.waiting && this.settled && this.ahead === undefined) return this.retry.reset();
    if (!this.retry.tick()) return;
    if (!this.settled) this.sendReport();
    if (this.settled || this.ahead !== undefined) this.sendStalled();
    this.context.changed();
  }

  enterView(view: number): void {
    this.change({ view, newView: undefined, base: 0, digests: [] });
    this.lazyViewChanges?.forget(view - 1);
    this.sendReport();
  }

  private change(record: ViewRecord): void {
    assert(!this.isPast(record.view), "a view is never left for an earlier one, nor started twice");
    this.adopt(record);
    this.persistView();
    this.retry.reset();
    this.context.changed();
  }

  private sendReport(): void {
    const { env } = this.context;
    if (!env.voting) return;
    const { view, leader } = this;
    const value = this.viewChanges.report(view);
    const unsettled = (): boolean => this.view === view && !this.settled;
    this.context.persistThen(unsettled, () => {
      if (leader === env.id) this.onViewChange(env.id, value);
      else this.sendShared(leader, { $case: "viewChange", value });
    });
  }

  private onViewChange(from: number, viewChange: ViewChange): void {
    if (this.isPast(viewChange.report?.view ?? Infinity)) {
      if (this.mayAnswer(from)) this.sendNewView(from);
    } else if (!this.viewChanges.collect(from, viewChange, this.view)) {
      this.context.env.reject(from, "bad-view-change");
    }
  }

  /** A valid NEW-VIEW shows that a quorum has entered its view, so it needs no wishes. */
  private onNewView(from: number, newView: NewView): void {
    if (this.isPast(newView.view)) return;
    const opening = this.viewChanges.follow(newView);
    if (opening) this.open(opening, false);
    else this.context.env.reject(from, "bad-new-view");
  }

  private isPast(view: number): boolean {
    return view < this.view || (view === this.view && this.settled);
  }

  private open({ newView, base, digests, holderOf }: Opening, own: boolean): void {
    const { env, id, chain } = this.context;
    const { view } = newView;
    env.count(view === this.view ? "view-started" : "view-joined", id);
    this.change({ view, newView, base, digests });
    this.viewChanges.forget(view);
    this.puller.holderOf = holderOf;
    if (chain.committed < base) this.retry.hurry();
    if (!own) return;
    this.unsyncedView = view;
    const present = (): boolean => this.view === view;
    this.context.persistThen(present, () => {
      this.unsyncedView = undefined;
      this.sendNewView();
    });
  }

  /** To one peer, or to all. */
  private sendNewView(to?: number): void {
    const { newView } = this.present;
    if (!newView || this.unsyncedView === this.view) return;
    const value = { ...newView, checkpoint: this.context.checkpoints.stable };
    if (to === undefined) this.broadcastShared({ $case: "newView", value });
    else this.sendShared(to, { $case: "newView", value });
  }

  /**
   * The header goes along so that replicas which the leader left in the dark wait for the slot too.
   * Otherwise too few might wish for the view that commits it for all.
   */
  private sendStalled(): void {
    const { view, latestHeader: header, ahead } = this;
    const { committed } = this.context.chain;
    this.ahead = undefined;
    this.askToRetransmit({ $case: "stalled", value: { view, committed, header } }, ahead);
  }

  private onStalled(from: number, { view, committed, header }: Stalled): void {
    if (header) this.onHeader(from, header);
    if (!this.mayAnswer(from)) return;
    if (view < this.view) this.sendNewView(from);
    const slots = this.slots.after(committed);
    const headers = slots.flatMap(({ round }) =>
      view === this.view && round?.header && (round.durable || !this.leads) ? [round.header] : [],
    );
    this.sendCatchUp(from, committed, headers.slice(0, this.slots.window));
    for (const slot of slots) this.remind(from, slot, view);
  }

  private mayAnswer(peer: number): boolean {
    const { ticks } = this.context.env;
    const answeredAtTick = (this.answeredAtTick ??= new Map());
    if (ticks < (answeredAtTick.get(peer) ?? -Infinity) + ANSWER_GAP_TICKS) return false;
    answeredAtTick.set(peer, ticks);
    return true;
  }

  retransmit(to: number, { view, settled, committed }: PeerProgress): void {
    if (view < this.view || (view === this.view && !settled)) this.sendNewView(to);
    if (committed < this.context.chain.committed) this.sendCatchUp(to, committed);
  }

  sendProof(to: number, position: number): void {
    this.sendCatchUp(to, Math.max(0, position - 1));
  }

  private sendCatchUp(to: number, position: number, headers: Claim[] = []): void {
    const latest = this.latestHeader;
    if (latest && latest.position > position && !headers.includes(latest)) headers.push(latest);
    const report = reportOf(this.context.chain, position, this.slots.window);
    if (headers.length + report.hashes.length === 0) return;
    this.sendShared(to, { $case: "catchUp", value: { headers, ...report } });
  }

  private onCatchUp(from: number, catchUp: CatchUp): void {
    const { env, fetcher } = this.context;
    const { headers, committed, hashes } = catchUp;
    const { window } = this.slots;
    if (
      committed >= COUNT_MAX ||
      headers.length > window + 1 ||
      hashes.length > Math.min(window, committed) ||
      hashes.some((hash) => hash.length !== HASH_BYTES)
    ) {
      return env.reject(from, "malformed-recap");
    }
    for (const header of headers) this.onHeader(from, header);
    if (from === this.leader) this.context.inflow.onLeader(committed, 0);
    if (hashes.length === 0 || committed <= fetcher.certified) return;
    const point = (this.reports ??= new CommitReports()).add(
      from,
      catchUp,
      fetcher.certified,
      env.faults,
    );
    if (point) fetcher.commit(point);
    else this.ahead = from;
  }

  protected restoreShared({ body }: SlottedRecord): void {
    if (body?.$case === "view") this.adopt(body.value);
    else if (body) Object.assign(this.slots.ensure(body.value.position), body.value);
    this.sweep();
  }

  start(): void {
    this.sweep();
    this.resume();
    this.lastCommitted = this.context.chain.committed;
    this.retry.hurry();
  }

  save(): void {
    if (this.view > 0) this.persistView();
    for (const slot of this.slots.all()) if (slot.accepted.length > 0) this.persistSlot(slot);
  }

  private persistView(): void {
    this.context.persist(this.wrapRecord({ body: { $case: "view", value: this.present } }));
  }
}
