/**
 * Dispel: in each epoch every replica reliably broadcasts a batch, and one binary consensus for each
 * proposer decides whether that batch is included. Epochs overlap, and execute in order.
 */
import { NO_BYTES } from "../../../formats/bytes.js";
import type { BinaryStep, BinaryVote, Proposal, SlotVote } from "../../../formats/generated/lab.js";
import { RULES, TUNING } from "../model/world.js";
import { BinaryConsensus } from "./binary-consensus.js";
import type { Agreement, Peer } from "./peer.js";
import type { Body } from "./peer-host.js";
import { Voters } from "./voters.js";

/** Binary votes wait this long to share a message. Singly, an epoch would send 2N³ more. */
const BUNDLE_MS = TUNING.lingerMs;

/** One proposer's part of an epoch. */
interface Slot {
  readonly echoes: Voters;
  readonly readies: Voters;
  readonly binary: BinaryConsensus;
  ready: boolean;
  /** Set on delivery. */
  digest: Uint8Array | undefined;
}

interface Epoch {
  readonly slots: Slot[];
  included: number;
  own: Uint8Array;
}

export class Dispel implements Agreement {
  private readonly epochs: Epoch[] = [];
  private readonly outbox = new Map<number, BinaryVote>();
  private proposed = 0;
  private executed = 0;
  /** Others had opened epochs up to `overdue` a whole linger ago. */
  private overdue = 0;
  private lastSeen = 0;

  constructor(private readonly peer: Peer) {}

  receive(from: number, body: Body): void {
    switch (body.$case) {
      case "proposal":
        return this.onProposal(from, body.value);
      case "echo":
      case "ready":
        return this.onVote(from, body.$case, body.value);
      case "binary":
        for (const { epoch, round, step, values, proposers } of body.value.votes) {
          const { slots } = this.epochAt(epoch);
          for (const id of proposers) (slots[id] as Slot).binary.receive(from, round, step, values);
        }
    }
  }

  propose(): void {
    const { peer } = this;
    // A batch would be wasted on an epoch that is over.
    this.proposed = Math.max(this.proposed, this.executed);
    while (
      (peer.queue.length > 0 || this.proposed < this.overdue) &&
      this.proposed < this.executed + RULES.pipelineDepth
    ) {
      const [position, payload] = [++this.proposed, peer.queue.shift() ?? NO_BYTES];
      if (payload.length === 0) peer.world.count("no-op-proposed");
      this.epochAt(position).own = payload;
      const value = { log: peer.id, view: 0, position, payload, signature: NO_BYTES };
      peer.machine.sync(() => peer.announce({ $case: "proposal", value }));
    }
  }

  linger(): void {
    this.overdue = this.lastSeen;
    this.lastSeen = this.epochs.length - 1;
    this.propose();
  }

  /** With no leader there is nobody to time. A crashed proposer's batch is voted out. */
  tick(): void {}

  private epochAt(number: number): Epoch {
    const known = this.epochs[number];
    if (known) return known;
    const { peer } = this;
    const slots = peer.up.map((_, proposer) => ({
      echoes: new Voters(peer.replicas),
      readies: new Voters(peer.replicas),
      binary: new BinaryConsensus({
        peer,
        cast: (round, step, values) => this.cast(number, proposer, round, step, values),
        decided: (value) => this.onDecided(number, value === 1),
      }),
      ready: false,
      digest: undefined,
    }));
    return (this.epochs[number] = { slots, included: 0, own: NO_BYTES });
  }

  private onProposal(from: number, { position, payload }: Proposal): void {
    const digest = this.peer.payloads.store(payload);
    const value = { log: from, view: 0, position, digest, delivered: 0, signature: NO_BYTES };
    this.epochAt(position);
    this.peer.machine.sync(() => this.peer.announce({ $case: "echo", value }));
  }

  private onVote(from: number, phase: "echo" | "ready", vote: SlotVote): void {
    const { faults, quorum } = this.peer;
    const slot = this.epochAt(vote.position).slots[vote.log] as Slot;
    (phase === "echo" ? slot.echoes : slot.readies).add(from);
    if (!slot.ready && (slot.echoes.size >= quorum || slot.readies.size > faults)) {
      slot.ready = true;
      this.peer.announce({ $case: "ready", value: vote });
    }
    if (slot.digest || slot.readies.size <= 2 * faults) return;
    slot.digest = vote.digest;
    slot.binary.input(1);
    this.execute();
  }

  private onDecided(number: number, included: boolean): void {
    const { peer } = this;
    const epoch = this.epochAt(number);
    if (included && ++epoch.included === peer.replicas - peer.faults) {
      for (const { binary } of epoch.slots) binary.input(0);
    }
    this.execute();
  }

  private execute(): void {
    const { peer } = this;
    const isSettled = ({ binary, digest }: Slot): boolean =>
      binary.decision === 0 || (binary.decision === 1 && digest !== undefined);
    for (let epoch; (epoch = this.epochs[this.executed + 1])?.slots.every(isSettled);) {
      const { slots, own } = epoch as Epoch;
      this.executed++;
      if (own.length > 0 && slots[peer.id]?.binary.decision === 0) {
        peer.world.count("batch-voted-out");
        peer.queue.unshift(own);
      }
      peer.execution.append(
        slots.flatMap(({ binary, digest }) => (binary.decision === 1 && digest ? [digest] : [])),
      );
      this.propose();
    }
  }

  private cast(
    epoch: number,
    proposer: number,
    round: number,
    step: BinaryStep,
    values: number,
  ): void {
    const { outbox, peer } = this;
    if (outbox.size === 0) {
      peer.machine.after(BUNDLE_MS, () => {
        const votes = [...outbox.values()];
        outbox.clear();
        peer.machine.sync(() => peer.announce({ $case: "binary", value: { votes } }));
      });
    }
    const key = ((epoch * 1024 + round) * 4 + step) * 4 + values;
    const vote = outbox.get(key) ?? { epoch, round, step, values, proposers: [] };
    outbox.set(key, vote);
    vote.proposers.push(proposer);
  }
}
