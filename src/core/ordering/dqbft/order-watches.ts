import type { InstanceHandle } from "../../consensus/instance.js";
import { TICKS_PER_TIMEOUT } from "../../env.js";
import type { Owed } from "../../pacemaker/arrears.js";
import { Watch } from "../../pacemaker/watch.js";
import { lingerMs } from "../linger.js";
import { leaderWindow, type OrderingParts } from "../ordering.js";
import type { OrderLog } from "./order-log.js";

const SHOW_TICKS = 30 * TICKS_PER_TIMEOUT;

/** A slot that is committed here, and since when. */
interface Waiting extends Owed {
  readonly handle: InstanceHandle;
  readonly position: number;
}

/**
 * D8 (censorship): watches how long committed slots wait for the primary. Each instance's oldest has
 * a timeout. And all together must be ready to run about as soon as another primary would have them.
 */
export class OrderWatches {
  private readonly watches = new Map<InstanceHandle, Watch>();
  private readonly pace = new Watch();
  /** Oldest first. */
  private readonly waiting = new Set<Waiting>();
  /** Owners whose slots the primary may not be getting from them. */
  private readonly showUntilTick = new Map<InstanceHandle, number>();
  private debt = 0;
  private oldest: Waiting | undefined;
  /** The instance whose uncommitted slot holds up the order. */
  private debtor: InstanceHandle | undefined;
  private readonly noted = new Map<InstanceHandle, number>();

  constructor(
    private readonly parts: OrderingParts,
    private readonly orderHandle: InstanceHandle,
    private readonly log: OrderLog,
  ) {}

  onChanged(handle: InstanceHandle): void {
    const { env } = this.parts;
    const ordered = this.log.orderedByReady(handle);
    const position = Math.min(handle.chain.committed, ordered + env.rules.window);
    if (position <= Math.max(ordered, this.noted.get(handle) ?? 0)) return;
    this.noted.set(handle, position);
    this.waiting.add({ handle, position, party: handle.id, sinceMs: env.clock.nowMs() });
    if (env.ticks < (this.showUntilTick.get(handle) ?? 0)) this.show(handle);
  }

  advance(): void {
    const { log, waiting } = this;
    const debtor = log.advanceReady(this.parts.handles);
    let oldest: Waiting | undefined;
    for (const slot of waiting) {
      if (slot.position > log.orderedByReady(slot.handle)) oldest = slot;
      if (oldest) break;
      waiting.delete(slot);
    }
    if (oldest === this.oldest && debtor === this.debtor) return;
    this.oldest = oldest;
    this.rate();
    this.debtor = debtor;
  }

  /**
   * A slot also waits behind uncommitted ones that were ordered on credit. The primary chose to give
   * that, so it shares the blame, until the owner has been replaced.
   */
  private rate(): void {
    const { env, monitor } = this.parts;
    const { orderHandle, oldest, debtor } = this;
    const replacing = debtor !== undefined && debtor.presentLeader !== debtor.id;
    // That a committed slot's payload is still on its way is no fault of the primary's.
    const arriving = debtor !== undefined && debtor.instance.certified > debtor.chain.committed;
    const paused = replacing || arriving || this.isBehind || orderHandle.instance.windowShut;
    const debt = monitor.rate(this.pace, orderHandle, {
      owed: oldest,
      trips: monitor.yardstick.commitTrips + 1,
      waitMs: Math.max(lingerMs(env, monitor.yardstick), env.delay.executionMs),
      weight: paused ? 0 : debtor ? 1 / 2 : 1,
    });
    if (debt > this.debt && oldest) this.suspectOwner(oldest);
    this.debt = debt;
  }

  /** An owner could have a correct primary replaced, by committing its slots behind its back. */
  private suspectOwner({ handle, position }: Waiting): void {
    const { env } = this.parts;
    if (handle.id === env.id || this.log.ordered(handle) >= position) return;
    if (env.ticks >= (this.showUntilTick.get(handle) ?? 0)) this.show(handle);
    this.showUntilTick.set(handle, env.ticks + SHOW_TICKS);
  }

  private show(handle: InstanceHandle): void {
    const { env } = this.parts;
    const primary = this.orderHandle.presentLeader;
    const { committed } = handle.chain;
    if (primary === env.id || primary === handle.id || this.log.ordered(handle) >= committed)
      return;
    handle.instance.sendProof(primary, committed);
  }

  /** This replica has not read the order far enough to tell what it leaves out. */
  private get isBehind(): boolean {
    return this.orderHandle.instance.certified > this.log.top + this.parts.env.rules.window;
  }

  tick(): void {
    const { env, handles, progress, monitor } = this.parts;
    const { orderHandle, log } = this;
    const { settled, windowShut } = orderHandle.instance;
    this.rate();
    const executionLags = log.top >= progress.position(orderHandle.id) + leaderWindow(env);
    const paused = !settled || windowShut || executionLags || this.isBehind;
    for (const handle of handles) {
      const oldest = log.orderedByCommitted(handle) + 1;
      if (handle === orderHandle || oldest > handle.chain.committed) {
        this.watches.delete(handle);
        continue;
      }
      const watch = this.watches.get(handle) ?? new Watch();
      this.watches.set(handle, watch);
      // A proposal only pauses the watch. Without ThreshSign, it may be for this replica alone.
      const proposed = log.ordered(handle) >= oldest;
      const alarm = monitor.time(watch, orderHandle, {
        awaited: oldest,
        paused: paused || proposed,
        searched: log.top,
      });
      if (alarm === "expired") {
        env.count("censorship-wish", handle.id);
        handle.sendProofToAll(handle.chain.committed);
      } else if (alarm === "half" && orderHandle.presentLeader !== env.id) {
        // The owner may have kept the slot from a correct primary.
        env.count("censorship-warning", handle.id);
        handle.instance.sendProof(orderHandle.presentLeader, handle.chain.committed);
      }
    }
  }
}
