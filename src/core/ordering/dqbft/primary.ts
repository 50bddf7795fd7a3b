import { encode } from "../../../formats/codec.js";
import { Order } from "../../../formats/generated/entry.js";
import type { InstanceHandle } from "../../consensus/instance.js";
import { Linger, lingerMs } from "../linger.js";
import { leaderWindow, type OrderingParts } from "../ordering.js";
import { Regulars } from "../regulars.js";
import { Deferral } from "./deferral.js";
import type { OrderLog } from "./order-log.js";
import type { Probation } from "./probation.js";

/** The ordering primary's work. Each entry serves every instance that waits, so none is starved. */
export class Primary {
  /** Instances that may have slots to order. */
  private readonly candidates = new Set<InstanceHandle>();
  private readonly deferral: Deferral;
  private readonly linger: Linger;
  private readonly regulars: Regulars;
  /** Since when the oldest candidate has waited. */
  private waitingMs = 0;
  /** Coordinators that take turns could share entries, though no entry so far has named two. */
  private lastInstances: readonly number[] = [];

  constructor(
    private readonly parts: OrderingParts,
    private readonly orderHandle: InstanceHandle,
    private readonly log: OrderLog,
    private readonly probation: Probation,
  ) {
    const { env, handles, progress } = parts;
    const { yardstick } = parts.monitor;
    this.deferral = new Deferral(env, orderHandle, (handle) => this.consider(handle));
    this.regulars = new Regulars(env, yardstick, 2, (id) => {
      const handle = handles[id] as InstanceHandle;
      return this.candidates.has(handle) || log.ordered(handle) > progress.position(id);
    });
    // Followers allow no slot a longer wait than this.
    const dueMs = (flightMs: number | undefined): number =>
      Math.min(this.regulars.dueMs(flightMs), this.waitingMs + lingerMs(env, yardstick));
    this.linger = new Linger(env, yardstick, dueMs);
  }

  onWork(coordinators: readonly number[], requests: number): void {
    if (this.orderHandle.presentLeader === this.parts.env.id)
      this.regulars.onServed(coordinators, requests);
  }

  /** Call when any instance has changed, or this replica may have proposed in it. */
  onChanged(handle: InstanceHandle): void {
    this.deferral.onChanged(handle);
    if (handle !== this.orderHandle) this.consider(handle);
  }

  consider(handle: InstanceHandle): void {
    if (this.orderable(handle) <= this.log.ordered(handle)) return;
    if (this.candidates.size === 0) this.waitingMs = this.parts.env.clock.nowMs();
    this.candidates.add(handle);
  }

  advance(): void {
    const { env, progress, assigns } = this.parts;
    const { orderHandle, log } = this;
    const { instance } = orderHandle;
    const executed = progress.position(orderHandle.id);
    while ((this.candidates.size > 0 || assigns.size > 0) && instance.canPropose()) {
      log.refresh();
      if (instance.tip !== log.top || log.top >= executed + leaderWindow(env)) return;
      if (!this.linger.over(instance.tip > executed, log.ready > executed)) return;
      const { instances, positions } = this.references();
      const order = {
        instances,
        positions,
        assigns: assigns.take(instance.view, env.blockRules.constants.orderAssignsMax),
      };
      if (order.instances.length + order.assigns.length === 0) return;
      orderHandle.propose(encode(Order, order));
      this.deferral.onChanged(orderHandle);
      this.linger.onProposed(new Set([...this.lastInstances, ...instances]).size);
      this.regulars.onProposed(instances);
      this.lastInstances = instances;
    }
  }

  private orderable(handle: InstanceHandle): number {
    return this.deferral.due(handle, this.probation.orderable(handle));
  }

  private references(): Pick<Order, "instances" | "positions"> {
    const instances: number[] = [];
    const positions: number[] = [];
    for (const handle of this.candidates) {
      const ordered = this.log.ordered(handle);
      const orderable = this.orderable(handle);
      const last = Math.min(orderable, ordered + this.parts.env.rules.pipelineDepth);
      for (let position = ordered + 1; position <= last; position++) {
        instances.push(handle.id);
        positions.push(position);
      }
      if (last === orderable) this.candidates.delete(handle);
    }
    return { instances, positions };
  }
}
