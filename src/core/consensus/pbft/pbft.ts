/** PBFT's PREPARE and COMMIT phases. */
import type { Claim, SlottedMessage, SlottedRecord } from "../../../formats/generated/slotted.js";
import type { InstanceBody } from "../../sync/sync-host.js";
import type { InstanceContext, InstanceType, RecordBody } from "../instance.js";
import { isWellFormed } from "../slotted/claims.js";
import type { SharedBody } from "../slotted/log.js";
import type { Round, SlotState } from "../slotted/slots.js";
import { SlottedInstance } from "../slotted/slotted-instance.js";
import type { ViewRules } from "../slotted/view-change.js";
import * as pbftSafety from "./safety.js";
import { Tally } from "./tally.js";

type Phase = "prepare" | "commit";

/** A tally is dropped once it has done its job. */
interface Votes {
  prepare?: Tally;
  commit?: Tally;
  /** This replica has prepared the slot, and that is on disk. */
  committing?: boolean;
}

type PbftSlot = SlotState<Votes>;

class Pbft extends SlottedInstance<Votes> {
  constructor(
    context: InstanceContext,
    private readonly safety: typeof pbftSafety,
  ) {
    super(context);
  }

  protected onMessage(from: number, message: InstanceBody): boolean {
    const body = message.$case === "pbft" ? message.value.body : undefined;
    if (!body) return false;
    if (body.$case === "shared") this.onShared(from, body.value);
    else if (isWellFormed(body.value)) this.onVote(from, body.$case, body.value);
    else this.context.env.reject(from, "malformed-vote");
    return true;
  }

  protected vote(slot: PbftSlot, round: Round<Votes>, claim: Claim): void {
    // Only a restart finds the slot prepared already.
    if (slot.prepared?.view === this.view) this.commit(slot, round);
    // The leader's header is its PREPARE. An inherited slot has none, so there the leader votes.
    if (round.header) this.onVote(this.leader, "prepare", claim);
    if (!round.header || !this.leads) this.cast("prepare", claim);
  }

  private cast(phase: Phase, claim: Claim): void {
    this.context.broadcast(voteBody(phase, claim));
    this.onVote(this.context.env.id, phase, claim);
  }

  private onVote(from: number, phase: Phase, { view, position, digest }: Claim): void {
    const slot = view === this.view ? this.slots.open(position) : undefined;
    if (!slot || (phase === "prepare" ? slot.prepared?.view === view : slot.decided)) return;
    const { env } = this.context;
    const round = this.roundOf(slot);
    const votes = (round.votes ??= {});
    const tally = (votes[phase] ??= new Tally(env.replicas));
    tally.add(from, digest);
    if (phase === "commit") {
      const committed = this.safety.committedDigest(tally.votes, env);
      if (!committed) return;
      this.decide(slot, committed);
    } else {
      const accepted = round.durable ? round.digest : undefined;
      if (!this.safety.isPrepared(accepted, tally.votes, env)) return;
      this.commit(slot, round);
    }
    votes[phase] = undefined;
  }

  /** Records that the slot is prepared, and then sends COMMIT. */
  private commit(slot: PbftSlot, round: Round<Votes>): void {
    const claim = this.claimOf(slot);
    this.prepareThen(slot, round, claim, () => {
      (round.votes ??= {}).committing = true;
      this.cast("commit", claim);
    });
  }

  protected remind(to: number, slot: PbftSlot, view: number): void {
    const { round } = slot;
    if (view !== this.view || !round?.durable) return;
    const claim = this.claimOf(slot);
    this.context.send(to, voteBody("prepare", claim));
    if (round.votes?.committing) this.context.send(to, voteBody("commit", claim));
  }

  /** No replica can speak for another, so all are asked. */
  protected askToRetransmit(body: SharedBody): void {
    this.broadcastShared(body);
  }

  protected viewRules(): ViewRules<Votes> {
    return {
      claimsOf: this.safety.claimsOf,
      admits: ({ signature }) => signature.length === 0,
      plan: this.safety.planView,
    };
  }

  restore(record: RecordBody): void {
    if (record.$case === "pbft" && record.value.shared) this.restoreShared(record.value.shared);
  }

  protected wrapMessage(value: SlottedMessage): InstanceBody {
    return { $case: "pbft", value: { body: { $case: "shared", value } } };
  }

  protected wrapRecord(shared: SlottedRecord): RecordBody {
    return { $case: "pbft", value: { shared } };
  }
}

function voteBody(phase: Phase, value: Claim): InstanceBody {
  return { $case: "pbft", value: { body: { $case: phase, value } } };
}

/** An instance is handed its rules, so that a test can hand it weaker ones. */
export function pbftType(safety = pbftSafety): InstanceType {
  return {
    commitTrips: 1.5,
    wishesNeeded: (env) => env.faults + 1,
    create: (context) => new Pbft(context, safety),
  };
}
