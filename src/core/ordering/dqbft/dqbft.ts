import { defined } from "../../../formats/assert.js";
import { NO_BYTES } from "../../../formats/bytes.js";
import type { Status } from "../../../formats/generated/peer.js";
import type { InstanceHandle } from "../../consensus/instance.js";
import type { BlockPlan } from "../../rules/entries.js";
import { Batcher } from "../batcher.js";
import type { Ordering, OrderingParts, OrderingType } from "../ordering.js";
import { CensorshipTimers } from "./censorship.js";
import { OrderLog } from "./order-log.js";
import { Primary } from "./primary.js";
import { Probation } from "./probation.js";
import { ReferencePolicy } from "./reference-policy.js";
import { Reinstatement } from "./reinstatement.js";

/** Instance k is replica k's dissemination instance, and instance N orders them. */
export const dqbft: OrderingType = {
  leader: (replicas, instance, view) => (instance + view) % replicas,
  create: (parts) => new Dqbft(parts),
};

/** The DQBFT composition, over any kind of instance. */
class Dqbft implements Ordering {
  readonly assignsSessions = true;
  readonly handles: readonly InstanceHandle[];
  readonly orderHandle: InstanceHandle;
  private readonly batcher: Batcher;
  private readonly log: OrderLog;
  private readonly probation: Probation;
  private readonly policy: ReferencePolicy;
  private readonly primary: Primary;
  private readonly censorship: CensorshipTimers;
  private readonly reinstatement: Reinstatement;
  /**
   * The dissemination instances that this replica leads, with the slot that peers have asked for.
   */
  private readonly led = new Map<InstanceHandle, number>();
  /** Instances in which a vote waits for execution. */
  private readonly aheadOfExecution = new Set<InstanceHandle>();

  constructor(private readonly parts: OrderingParts) {
    const { env, handles, progress, mempool } = parts;
    const orderHandle = (this.orderHandle = defined(
      handles[env.replicas],
      "the ordering instance",
    ));
    this.handles = handles;
    this.batcher = new Batcher(env, this.handleOf(env.id), progress, mempool);
    this.log = new OrderLog(env, orderHandle, progress, (instance) =>
      this.primary.consider(this.handleOf(instance)),
    );
    this.probation = new Probation(env);
    this.policy = new ReferencePolicy(parts, orderHandle, this.log, this.probation);
    this.primary = new Primary(parts, orderHandle, this.log, this.probation);
    this.censorship = new CensorshipTimers(parts, orderHandle, this.log);
    this.reinstatement = new Reinstatement(parts, orderHandle, (handle) => this.owed(handle));
  }

  handleOf(coordinator: number): InstanceHandle {
    return defined(this.handles[coordinator], "a coordinator's instance");
  }

  admitterOf(handle: InstanceHandle): number | undefined {
    return handle.presentLeader === handle.id ? handle.id : undefined;
  }

  collectorOf(handle: InstanceHandle): number {
    return handle.id;
  }

  owed(handle: InstanceHandle): number {
    return handle === this.orderHandle
      ? 0
      : Math.max(this.log.ordered(handle), this.policy.wanted(handle));
  }

  onProbation(handle: InstanceHandle): boolean {
    return handle !== this.orderHandle && this.probation.applies(handle);
  }

  plan(position: number): BlockPlan | undefined {
    return this.log.plan(position);
  }

  onProposal(handle: InstanceHandle, position: number, payload: Uint8Array): "vote" | "wait" {
    if (!this.inWindow(handle, position)) {
      this.aheadOfExecution.add(handle);
      return "wait";
    }
    if (handle === this.orderHandle) return this.policy.onProposal(position, payload);
    // D4 (replacements): a replacement coordinator proposes only no-ops.
    return handle.presentLeader === handle.id || payload.length === 0 ? "vote" : "wait";
  }

  readLog(): void {
    this.log.refresh();
  }

  onChanged(handle: InstanceHandle): void {
    if (handle === this.orderHandle) return this.log.refresh();
    if (handle.presentLeader !== this.parts.env.id) this.led.delete(handle);
    else if (!this.led.has(handle)) this.led.set(handle, 0);
    this.probation.onChanged(handle);
    this.reinstatement.onChanged(handle);
    this.policy.onChanged(handle);
    this.primary.consider(handle);
  }

  onExecuted(handle: InstanceHandle): void {
    if (handle === this.orderHandle) this.log.onExecuted();
    if (this.aheadOfExecution.delete(handle)) handle.changed();
  }

  /** A leader that a faulty primary has kept in the dark learns from its followers what it owes. */
  onAsk(handle: InstanceHandle, position: number): void {
    const asked = this.led.get(handle);
    if (asked === undefined) return;
    const limit = handle.instance.certified + this.parts.env.rules.pipelineDepth;
    this.led.set(handle, Math.max(asked, Math.min(position, limit)));
  }

  onStatus(from: number, status: Status): void {
    this.reinstatement.onStatus(from, status);
  }

  reset(): void {
    this.log.reset();
  }

  advance(): void {
    const own = this.handleOf(this.parts.env.id);
    this.batcher.advance();
    for (const [handle, asked] of this.led) this.fill(handle, Math.max(asked, this.owed(handle)));
    this.primary.consider(own);
    this.primary.advance();
  }

  tick(): void {
    this.log.refresh();
    this.policy.tick();
    this.censorship.tick();
    this.reinstatement.tick();
  }

  /**
   * D2 (owed slots): whoever leads an instance fills its owed slots, with no-ops if it has nothing
   * better.
   */
  private fill(handle: InstanceHandle, owed: number): void {
    const { instance } = handle;
    while (
      instance.tip < owed &&
      instance.canPropose() &&
      this.inWindow(handle, instance.tip + 1)
    ) {
      handle.propose(NO_BYTES);
      this.parts.env.count("no-op-proposed", handle.id);
    }
  }

  /** D7 (windows): windows are measured from what has been executed. */
  private inWindow(handle: InstanceHandle, position: number): boolean {
    return position <= this.parts.progress.position(handle.id) + this.parts.env.rules.window;
  }
}
