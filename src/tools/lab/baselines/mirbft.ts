/**
 * Mir-BFT: one PBFT log whose positions are dealt in turn to the leaders of an epoch. A request's
 * bucket is that of the replica which its client reaches. Buckets do not rotate, since that guards
 * against censorship and not against crashes.
 */
import { equalBytes, NO_BYTES } from "../../../formats/bytes.js";
import { RULES } from "../model/world.js";
import { Overdue } from "./overdue.js";
import type { Agreement, Peer } from "./peer.js";
import type { Body } from "./peer-host.js";
import { type Inheritance, SlotLog } from "./slot-log.js";
import { ViewChange } from "./view-change.js";

export class MirBft implements Agreement {
  private readonly log: SlotLog;
  private readonly epochs: ViewChange;
  private leaders: readonly number[];
  /** The last position before this epoch's own. */
  private epochStart = 0;
  /** This replica's next position, if it leads. */
  private next: number;
  private undecided: number[] = [];
  private executed = 0;
  private readonly overdue: Overdue;

  constructor(private readonly peer: Peer) {
    this.leaders = peer.up.map((_, id) => id);
    this.next = peer.id + 1;
    this.overdue = new Overdue(peer.world);
    this.log = new SlotLog(peer, 0, () => this.onDecided());
    this.epochs = new ViewChange(peer, this.log, {
      waiting: () => this.log.seen > this.log.delivered,
      awaited: () => this.awaited(),
      leaders: () => this.survivors(),
      started: (leaders, inheritance) => this.startEpoch(leaders, inheritance),
    });
  }

  receive(from: number, body: Body): void {
    this.epochs.receive(from, body);
  }

  propose(): void {
    const { peer, log, leaders } = this;
    if (!log.voting) return;
    if (!leaders.includes(peer.id)) {
      return peer.forwardQueue(leaders[peer.id % leaders.length] as number);
    }
    this.undecided = this.undecided.filter((position) => !log.decided[position]);
    while (
      (peer.queue.length > 0 || this.next < this.overdue.position) &&
      this.undecided.length < RULES.pipelineDepth &&
      this.next <= log.delivered + RULES.window * leaders.length
    ) {
      this.undecided.push(this.next);
      log.propose(this.next, peer.queue.shift() ?? NO_BYTES);
      this.next += leaders.length;
    }
  }

  linger(): void {
    this.overdue.note(this.log.seen);
    this.propose();
  }

  tick(): void {
    this.epochs.tick();
  }

  private onDecided(): void {
    for (let next; (next = this.log.decided[this.executed + 1]); this.executed++) {
      this.peer.execution.append([next.digest]);
    }
    if (this.peer.queue.length > 0) this.propose();
  }

  /** The leader of the next position. What a new epoch carried over is its primary's affair. */
  private awaited(): number {
    const { log, leaders } = this;
    return log.delivered < this.epochStart
      ? log.view % this.peer.replicas
      : (leaders[(log.delivered - this.epochStart) % leaders.length] as number);
  }

  /** Drops the leaders that are down or, if none is, the one whose position was awaited. */
  private survivors(): number[] {
    const { peer, leaders } = this;
    let kept = leaders.filter((id) => peer.up[id]);
    if (kept.length === leaders.length) kept = kept.filter((id) => id !== this.awaited());
    return kept.includes(peer.id) ? kept : [peer.id, ...kept];
  }

  private startEpoch(leaders: readonly number[], { chosen, end }: Inheritance): void {
    this.leaders = leaders;
    this.epochStart = end;
    this.next = end + 1 + leaders.indexOf(this.peer.id);
    this.undecided = [];
    this.overdue.reset();
    this.peer.requeue((digest) => chosen.some((claim) => equalBytes(claim.digest, digest)));
    this.propose();
  }
}
