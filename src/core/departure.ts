import type { InstanceHandle } from "./consensus/instance.js";
import type { Env } from "./env.js";
import type { Progress } from "./progress.js";

/**
 * A clean stop. The replica has ceased to vote, runs the blocks that it voted for, and puts its state
 * on disk. A quorum votes for each block, so when all stop like this, a quorum holds the last one:
 * enough to certify a snapshot, from which other code can go on.
 */
export class Departure {
  /** No further block may run. */
  ended = false;
  private readonly goal: number;
  private overdue = false;

  /** What it voted for may never commit, so it waits for at most `patienceMs`. */
  constructor(
    private readonly env: Env<"clock" | "snapshots">,
    private readonly progress: Progress,
    order: InstanceHandle,
    patienceMs: number,
    private readonly done: () => void,
  ) {
    this.goal = progress.heightAt(order.instance.tip);
    env.clock.after(patienceMs, () => {
      this.overdue = true;
      env.wake();
    });
  }

  /** `mayRun` says whether this replica runs blocks at all. */
  advance(mayRun: boolean): void {
    if (this.ended || (mayRun && !this.overdue && this.progress.head.height < this.goal)) return;
    this.ended = true;
    this.env.snapshots.state.flush(this.done);
  }
}
