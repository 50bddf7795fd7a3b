import { NO_BYTES } from "../../formats/bytes.js";
import type { InstanceHandle } from "../consensus/instance.js";
import type { OrderingParts } from "./ordering.js";

/**
 * The state's log is cleaned by blocks. While much of it is waste and no client makes any, this makes
 * empty ones. Each instance waits a tick longer than the one before, so usually only one does.
 */
export class IdleBlocks {
  /** The replica's height, and the tick since which it has been that. */
  private still = { height: 0, since: 0 };

  constructor(
    private readonly parts: OrderingParts,
    private readonly handle: InstanceHandle,
  ) {}

  advance(): void {
    const { env, progress } = this.parts;
    const { handle } = this;
    if (!env.snapshots.log?.cleaningOwed) return;
    const { height } = progress.head;
    if (height !== this.still.height) this.still = { height, since: env.ticks };
    if (env.ticks - this.still.since <= handle.id) return;
    if (handle.instance.tip > progress.position(handle.id) || !handle.instance.canPropose()) return;
    handle.propose(NO_BYTES);
    env.count("idle-cleaning");
  }
}
