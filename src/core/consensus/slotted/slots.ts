import { equalBytes, NO_BYTES } from "../../../formats/bytes.js";
import type { Acceptance, Claim, SlotRecord } from "../../../formats/generated/slotted.js";
import type { Moves, PayloadKeeper, Stored } from "../../chain.js";
import type { InstanceContext } from "../instance.js";
import { windowOf } from "./safety.js";

/** One slot in one view. */
export interface Round<Votes> {
  readonly view: number;
  /** What the leader proposed, or the view inherited. */
  digest?: Uint8Array;
  /** The leader's signed header. An inherited slot has none. */
  header?: Claim;
  /** This replica has accepted `digest`, and that is on disk. */
  durable: boolean;
  votes?: Votes;
}

export interface SlotState<Votes> extends SlotRecord {
  round?: Round<Votes>;
  /** The digest known to be committed here, perhaps ahead of earlier slots. */
  decided?: Uint8Array;
  /** A payload that has arrived but is not in the journal. */
  held?: { readonly digest: Uint8Array; readonly payload: Uint8Array };
}

/** The slots in and around the window, and their payloads. */
export class Slots<Votes> implements PayloadKeeper {
  readonly window: number;
  /** No slot above this has been opened. */
  highest = 0;
  private readonly slots = new Map<number, SlotState<Votes>>();
  private sweptCommitted = 0;
  private sweptFloor = 0;
  private noOpDigest: Uint8Array | undefined;

  constructor(private readonly context: InstanceContext) {
    this.window = windowOf(context.env.rules);
  }

  get noOp(): Uint8Array {
    return (this.noOpDigest ??= this.context.env.crypto.hash(NO_BYTES));
  }

  get low(): number {
    return this.context.checkpoints.stable.positions[this.context.id] ?? 0;
  }

  /** No vote is cast above this. */
  get high(): number {
    return this.low + this.window;
  }

  /** No slot above this is opened for a peer's message. */
  get reach(): number {
    return Math.min(this.context.chain.committed, this.high) + this.window;
  }

  /** Slots up to here are forgotten. */
  get floor(): number {
    return Math.min(this.low, this.context.chain.committed);
  }

  at(position: number): SlotState<Votes> | undefined {
    return this.slots.get(position);
  }

  all(): IterableIterator<SlotState<Votes>> {
    return this.slots.values();
  }

  /** The slots after `position`, in order. */
  after(position: number): SlotState<Votes>[] {
    const slots = [...this.all()].filter((slot) => slot.position > position);
    return slots.sort((a, b) => a.position - b.position);
  }

  /** The slot that a peer's message names, unless it is too old or too far ahead to keep. */
  open(position: number): SlotState<Votes> | undefined {
    const slot = this.slots.get(position);
    if (slot) return slot;
    return position > this.floor && position <= this.reach ? this.ensure(position) : undefined;
  }

  ensure(position: number): SlotState<Votes> {
    this.highest = Math.max(this.highest, position);
    let slot = this.slots.get(position);
    if (!slot) this.slots.set(position, (slot = { position, accepted: [], prepared: undefined }));
    return slot;
  }

  /** Lets go of what commits and checkpoints have made useless. Tells whether slots went. */
  sweep(): boolean {
    const { floor } = this;
    const { committed } = this.context.chain;
    const raised = floor > this.sweptFloor;
    if (!raised && committed === this.sweptCommitted) return false;
    this.sweptFloor = floor;
    this.sweptCommitted = committed;
    for (const slot of this.slots.values()) {
      if (slot.position <= floor) this.slots.delete(slot.position);
      else if (slot.position <= committed) slot.held = undefined;
    }
    return raised;
  }

  acceptance(slot: SlotState<Votes>, digest: Uint8Array): Acceptance | undefined {
    return slot.accepted.find((acceptance) => equalBytes(acceptance.digest, digest));
  }

  /** The digest whose payload an uncommitted slot waits for, if any. */
  missing(slot: SlotState<Votes>): Uint8Array | undefined {
    const digest = slot.decided ?? slot.round?.digest;
    return digest && !this.acceptance(slot, digest) && !this.inMemory(slot, digest)
      ? digest
      : undefined;
  }

  /** Only for an uncommitted slot: the journal may have dropped the payloads of others. */
  payload(slot: SlotState<Votes>, digest: Uint8Array): Uint8Array | undefined {
    const acceptance = this.acceptance(slot, digest);
    return this.inMemory(slot, digest) ?? (acceptance && this.context.chain.read(acceptance));
  }

  /** Writes an uncommitted slot's payload to the journal, unless it is there already. */
  store(slot: SlotState<Votes>, digest: Uint8Array): Stored | undefined {
    const acceptance = this.acceptance(slot, digest);
    if (acceptance) return acceptance;
    const payload = this.inMemory(slot, digest);
    if (!payload) return undefined;
    if (payload === slot.held?.payload) slot.held = undefined;
    return this.context.chain.store(payload, digest);
  }

  /** Any digest accepted for an uncommitted slot may yet be chosen, so all their payloads stay. */
  stored(): Stored[] {
    return this.after(this.context.chain.committed).flatMap((slot) => slot.accepted);
  }

  relocate(moves: Moves): void {
    for (const slot of this.after(this.context.chain.committed)) {
      slot.accepted = slot.accepted.map((acceptance) => {
        const location = acceptance.size > 0 ? moves.get(acceptance.location) : undefined;
        return location === undefined ? acceptance : { ...acceptance, location };
      });
    }
  }

  /**
   * Lets go of payloads in memory that are neither decided nor proposed in the present view. This
   * replica has not accepted them, so no report of its own promises them to anyone.
   */
  dropAbandoned(): void {
    for (const slot of this.slots.values()) {
      const wanted = slot.decided ?? slot.round?.digest;
      if (!equalBytes(slot.held?.digest, wanted)) slot.held = undefined;
    }
  }

  private inMemory({ held }: SlotState<Votes>, digest: Uint8Array): Uint8Array | undefined {
    if (equalBytes(held?.digest, digest)) return held?.payload;
    return equalBytes(digest, this.noOp) ? NO_BYTES : undefined;
  }
}
