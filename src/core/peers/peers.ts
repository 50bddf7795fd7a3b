import { defined } from "../../formats/assert.js";
import type { Vote } from "../../formats/generated/hybster.js";
import type { SignerEcho } from "../../formats/generated/peer.js";
import { KIB, MIB } from "../../formats/limits.js";
import { TICKS_PER_TIMEOUT } from "../env.js";

/** Status goes to at most this many peers per tick, and to each at most once in this many ticks. */
const STATUSES_PER_TICK_MAX = 4;
const ROUND_TICKS_MIN = 5;
/** An overloaded replica sends them this much less often, and expects the same of its peers. */
const OVERLOAD_FACTOR = 3;
/** What one peer may have served to it in one tick. */
const SERVICE_BYTES_PER_TICK = 8 * MIB;

class Peer {
  heardAtTick = -Infinity;
  /** Its link was up, and has closed. */
  lost = false;
  /** It sent something that no correct replica sends, and is ignored for the rest of that tick. */
  rejectedAtTick = -1;
  servedAtTick = -1;
  servedBytes = 0;
  /** A recent output of its ThreshSign, which each Status carries back to it. */
  echo: SignerEcho | undefined;
  /** The instances that its last Status asked to have passed on. */
  relay: readonly number[] = [];
}

/** Who has been heard from, whose turn it is for a Status, and how much each peer may still cost. */
export class Peers {
  private readonly peers: Peer[];
  private readonly roundTicks: number;
  private readonly relayingTo = new Set<number>();
  private credit = 0;
  private turn: number;

  constructor(
    private readonly id: number,
    replicas: number,
    private readonly ticks: () => number,
    /** Whether this replica's own work is queueing badly. */
    private readonly overloaded: () => boolean,
  ) {
    this.peers = Array.from({ length: replicas }, () => new Peer());
    this.roundTicks = Math.max(ROUND_TICKS_MIN, Math.ceil((replicas - 1) / STATUSES_PER_TICK_MAX));
    this.turn = id;
  }

  onHeard(replica: number): void {
    const peer = this.peer(replica);
    peer.heardAtTick = this.ticks();
    peer.lost = false;
  }

  onLost(replica: number): void {
    this.peer(replica).lost = true;
  }

  onRejected(replica: number): void {
    this.peer(replica).rejectedAtTick = this.ticks();
  }

  noteSigned(from: number, instance: number, vote: Vote): void {
    if (vote.hash.length + vote.share.length + vote.attestation.length > KIB) return;
    this.peer(from).echo = { instance, vote };
  }

  onRelayAsked(from: number, instances: readonly number[]): void {
    this.peer(from).relay = instances;
    if (instances.length > 0) this.relayingTo.add(from);
    else this.relayingTo.delete(from);
  }

  /** R12 (Relay): the peers that want an instance's proposals and commits passed on. */
  relayTo(instance: number): number[] {
    if (this.relayingTo.size === 0) return [];
    return [...this.relayingTo].filter(
      (id) => this.heard(id) && this.peer(id).relay.includes(instance),
    );
  }

  echoFor(replica: number): SignerEcho | undefined {
    return this.peer(replica).echo;
  }

  heard(replica: number): boolean {
    const { lost, heardAtTick } = this.peer(replica);
    const latelyTicks = Math.max(TICKS_PER_TIMEOUT, 3 * this.roundTicks);
    return (
      replica === this.id || (!lost && this.ticks() - heardAtTick <= latelyTicks * this.factor)
    );
  }

  lost(replica: number): boolean {
    return this.peer(replica).lost;
  }

  /** Bounds the signature checks that a liar can waste to one per tick. */
  ignored(replica: number): boolean {
    return this.peer(replica).rejectedAtTick === this.ticks();
  }

  /** Charges a peer for work done on its request. False once it has had its share for this tick. */
  spend(replica: number, bytes: number): boolean {
    const peer = this.peer(replica);
    if (peer.servedAtTick !== this.ticks()) {
      peer.servedAtTick = this.ticks();
      peer.servedBytes = 0;
    }
    if (peer.servedBytes >= SERVICE_BYTES_PER_TICK) return false;
    peer.servedBytes += bytes;
    return true;
  }

  /** The peers that get a Status in this tick. */
  nextInRotation(): number[] {
    const count = this.peers.length;
    const due: number[] = [];
    for (
      this.credit += (count - 1) / this.factor;
      this.credit >= this.roundTicks;
      this.credit -= this.roundTicks
    ) {
      do this.turn = (this.turn + 1) % count;
      while (this.turn === this.id);
      due.push(this.turn);
    }
    return due;
  }

  private get factor(): number {
    return this.overloaded() ? OVERLOAD_FACTOR : 1;
  }

  private peer(replica: number): Peer {
    return defined(this.peers[replica], "a peer");
  }
}
