import { defined } from "../../../formats/assert.js";
import { NO_BYTES } from "../../../formats/bytes.js";
import type { Status } from "../../../formats/generated/peer.js";
import type { Lane } from "../../consensus/handle.js";
import { Batcher } from "../batcher.js";
import type { BlockPlan, Ordering, OrderingParts, OrderingType } from "../ordering.js";
import { CensorshipTimers } from "./censorship.js";
import { OrderBook } from "./order-log.js";
import { Primary } from "./primary.js";
import { Probation } from "./probation.js";
import { ReferencePolicy } from "./reference-policy.js";
import { Reinstatement } from "./reinstatement.js";

/** Instance k is replica k's dissemination instance, and instance N orders them. */
export const dqbft: OrderingType = {
  instances: (replicas) => replicas + 1,
  leader: (replicas, instance, view) => (instance + view) % replicas,
  create: (parts) => new Dqbft(parts),
};

/** The DQBFT composition, over any kind of instance. */
class Dqbft implements Ordering {
  readonly assignsSessions = true;
  readonly lanes: readonly Lane[];
  readonly orderLane: Lane;
  private readonly batcher: Batcher;
  private readonly book: OrderBook;
  private readonly probation: Probation;
  private readonly policy: ReferencePolicy;
  private readonly primary: Primary;
  private readonly censorship: CensorshipTimers;
  private readonly reinstatement: Reinstatement;
  /** The dissemination instances that this replica leads, with the slot that peers have asked for. */
  private readonly led = new Map<Lane, number>();
  /** Instances in which a vote waits for execution. */
  private readonly aheadOfExecution = new Set<Lane>();

  constructor(private readonly parts: OrderingParts) {
    const { env, lanes, cursors, mempool } = parts;
    const orderLane = (this.orderLane = defined(lanes[env.replicas], "the ordering instance"));
    this.lanes = lanes;
    this.batcher = new Batcher(env, this.laneOf(env.id), cursors, mempool);
    this.book = new OrderBook(env, lanes, orderLane, cursors, (lane) =>
      this.primary.consider(lane),
    );
    this.probation = new Probation(env);
    this.policy = new ReferencePolicy(env, orderLane, this.book, this.probation);
    this.primary = new Primary(parts, orderLane, this.book, this.probation);
    this.censorship = new CensorshipTimers(parts, orderLane, this.book);
    this.reinstatement = new Reinstatement(parts, orderLane, (lane) => this.owed(lane));
  }

  laneOf(coordinator: number): Lane {
    return defined(this.lanes[coordinator], "a coordinator's instance");
  }

  admitterOf(lane: Lane): number | undefined {
    return lane.presentLeader === lane.id ? lane.id : undefined;
  }

  collectorOf(lane: Lane): number {
    return lane.id;
  }

  owed(lane: Lane): number {
    return lane === this.orderLane
      ? 0
      : Math.max(this.book.ordered(lane), this.policy.wanted(lane));
  }

  onProbation(lane: Lane): boolean {
    return lane !== this.orderLane && this.probation.applies(lane);
  }

  mayVote(lane: Lane, position: number, payload: Uint8Array): boolean {
    if (!this.inWindow(lane, position)) {
      this.aheadOfExecution.add(lane);
      return false;
    }
    if (lane === this.orderLane) return this.policy.mayVote(position, payload);
    // D4: a replacement coordinator proposes only no-ops.
    return lane.presentLeader === lane.id || payload.length === 0;
  }

  plan(height: number): BlockPlan | undefined {
    return this.book.plan(height);
  }

  onChanged(lane: Lane): void {
    if (lane === this.orderLane) return this.book.refresh();
    if (lane.presentLeader !== this.parts.env.id) this.led.delete(lane);
    else if (!this.led.has(lane)) this.led.set(lane, 0);
    this.probation.onChanged(lane);
    this.reinstatement.onChanged(lane);
    this.policy.onChanged(lane);
    this.primary.consider(lane);
  }

  onExecuted(lane: Lane): void {
    if (this.aheadOfExecution.delete(lane)) lane.changed();
  }

  /** A leader that a faulty primary has kept in the dark learns from its followers what it owes. */
  onAsk(lane: Lane, position: number): void {
    const asked = this.led.get(lane);
    if (asked === undefined) return;
    const limit = lane.instance.certified + this.parts.env.rules.pipelineDepth;
    this.led.set(lane, Math.max(asked, Math.min(position, limit)));
  }

  onStatus(from: number, status: Status): void {
    this.reinstatement.onStatus(from, status);
  }

  reset(): void {
    this.book.reset();
  }

  advance(): void {
    const own = this.laneOf(this.parts.env.id);
    this.batcher.advance();
    for (const [lane, asked] of this.led) this.fill(lane, Math.max(asked, this.owed(lane)));
    this.primary.consider(own);
    this.primary.advance();
  }

  tick(): void {
    this.book.refresh();
    this.policy.tick();
    this.censorship.tick();
    this.reinstatement.tick();
  }

  /** D2: whoever leads an instance fills its owed slots, with no-ops if it has nothing better. */
  private fill(lane: Lane, owed: number): void {
    const { instance } = lane;
    while (instance.tip < owed && instance.canPropose() && this.inWindow(lane, instance.tip + 1)) {
      lane.propose(NO_BYTES);
      this.parts.env.count("no-op-proposed", lane.id);
    }
  }

  /** D7: windows are measured from what has been executed. */
  private inWindow(lane: Lane, position: number): boolean {
    return position <= this.parts.cursors.position(lane.id) + this.parts.env.rules.window;
  }
}
