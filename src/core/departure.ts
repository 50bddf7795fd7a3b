import type { InstanceHandle } from "./consensus/instance.js";
import type { Env } from "./env.js";
import type { Progress } from "./progress.js";

/** Supervisors give a process ten seconds or more between SIGTERM and SIGKILL. */
const WAIT_MS_MAX = 5000;

/**
 * A clean stop. The replica has ceased to vote, runs the blocks that it voted for, and puts its state
 * on disk. A quorum votes for each block, so when all stop like this, a quorum holds the last one:
 * enough to certify a snapshot, from which other code can go on.
 */
export class Departure {
  /** No further block may run. */
  ended = false;
  private readonly goal: number;
  private readonly beganMs: number;

  /** `patienceMs` is how long a commit may take. */
  constructor(
    private readonly env: Env<"clock" | "snapshots">,
    private readonly progress: Progress,
    order: InstanceHandle,
    private readonly patienceMs: number,
    private readonly done: () => void,
  ) {
    this.goal = progress.heightAt(order.instance.tip);
    this.beganMs = env.clock.nowMs();
    // Ticks may be far apart.
    env.clock.after(WAIT_MS_MAX + 1, () => env.wake());
  }

  /** `runs` says whether this replica runs blocks, or will once it has heard from its peers. */
  advance(runs: boolean): void {
    if (this.ended || (runs && this.progress.head.height < this.goal && !this.overdue)) return;
    this.ended = true;
    this.env.snapshots.state.flush(this.done);
  }

  /** What it voted for may never commit. But while a peer is there, that one's vote may be on its way. */
  private get overdue(): boolean {
    const { env } = this;
    const waitedMs = env.clock.nowMs() - this.beganMs;
    if (waitedMs < Math.min(this.patienceMs, WAIT_MS_MAX)) return false;
    const peers = Array.from({ length: env.replicas }, (_, id) => id).filter((id) => id !== env.id);
    return waitedMs >= WAIT_MS_MAX || !peers.some((id) => env.heard(id));
  }
}
