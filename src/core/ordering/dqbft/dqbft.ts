import { defined } from "../../../formats/assert.js";
import { NO_BYTES } from "../../../formats/bytes.js";
import type { Status } from "../../../formats/generated/peer.js";
import type { InstanceHandle } from "../../consensus/instance.js";
import type { BlockPlan } from "../../rules/entries.js";
import { Batcher } from "../batcher.js";
import { IdleBlocks } from "../idle-blocks.js";
import type { Ordering, OrderingParts, OrderingType } from "../ordering.js";
import { Credit } from "./credit.js";
import { OrderLog } from "./order-log.js";
import { OrderWatches } from "./order-watches.js";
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
  private readonly idleBlocks: IdleBlocks;
  private readonly log: OrderLog;
  private readonly credit: Credit;
  private readonly probation: Probation;
  private readonly policy: ReferencePolicy;
  private readonly primary: Primary;
  private readonly watches: OrderWatches;
  private readonly reinstatement: Reinstatement;
  /**
   * The dissemination instances that this replica leads, with the slot that peers have asked for.
   */
  private readonly led = new Map<InstanceHandle, number>();
  /** Instances in which a vote waits for execution. */
  private readonly aheadOfExecution = new Set<InstanceHandle>();

  constructor(private readonly parts: OrderingParts) {
    const { env, handles, progress } = parts;
    const orderHandle = (this.orderHandle = defined(
      handles[env.replicas],
      "the ordering instance",
    ));
    this.handles = handles;
    this.batcher = new Batcher(parts, this.handleOf(env.id));
    this.idleBlocks = new IdleBlocks(parts, this.handleOf(env.id));
    this.log = new OrderLog(env, orderHandle, progress, (instance) =>
      this.primary.consider(this.handleOf(instance)),
    );
    this.credit = new Credit(env);
    this.probation = new Probation(env, this.credit);
    this.policy = new ReferencePolicy(parts, orderHandle, this.log, this.probation);
    this.primary = new Primary(parts, orderHandle, this.log, this.probation);
    this.watches = new OrderWatches(parts, orderHandle, this.log);
    this.reinstatement = new Reinstatement(parts, orderHandle, (handle) => this.owed(handle));
  }

  get ready(): number {
    return this.log.ready;
  }

  get awaited(): InstanceHandle {
    return this.log.advanceReady(this.handles) ?? this.orderHandle;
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
    if (handle === this.orderHandle) return false;
    return this.probation.applies(handle) || this.credit.isWithheld(handle.id);
  }

  onLate(handle: InstanceHandle): void {
    if (!this.credit.isWithheld(handle.id)) this.parts.env.count("credit-withheld", handle.id);
    this.credit.withhold(handle.id);
  }

  onWork(coordinators: readonly number[], requests: number): void {
    for (const owner of coordinators) this.credit.onWork(owner);
    this.primary.onWork(coordinators, requests);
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
    if (handle === this.orderHandle) {
      this.log.refresh();
      return this.primary.onChanged(handle);
    }
    if (handle.presentLeader !== this.parts.env.id) this.led.delete(handle);
    else if (!this.led.has(handle)) this.led.set(handle, 0);
    this.probation.onChanged(handle);
    this.reinstatement.onChanged(handle);
    this.policy.onChanged(handle);
    this.watches.onChanged(handle);
    this.primary.onChanged(handle);
  }

  onExecuted(handle: InstanceHandle): void {
    if (handle === this.orderHandle) this.log.onExecuted();
    if (this.aheadOfExecution.delete(handle)) handle.changed();
  }

  /**
   * A leader that a faulty primary has kept in the dark learns from its followers what it owes. An
   * Ask proves nothing, so it is believed only as far as an earlier view can have left slots owed.
   */
  onAsk(handle: InstanceHandle, position: number): void {
    const asked = this.led.get(handle);
    const { view, settled, viewStart } = handle.instance;
    if (asked === undefined || view === 0 || !settled) return;
    const limit = viewStart + this.parts.env.rules.pipelineDepth;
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
    this.idleBlocks.advance();
    for (const [handle, asked] of this.led) this.fill(handle, Math.max(asked, this.owed(handle)));
    this.primary.onChanged(own);
    this.primary.advance();
    this.watches.advance();
  }

  tick(): void {
    this.log.refresh();
    this.policy.tick();
    this.watches.tick();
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
