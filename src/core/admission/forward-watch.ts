import type { InstanceHandle } from "../consensus/instance.js";
import type { Env } from "../env.js";
import { lingerMs } from "../ordering/linger.js";
import { leaderWindow } from "../ordering/ordering.js";
import type { Owed } from "../pacemaker/arrears.js";
import type { LeaderMonitor } from "../pacemaker/monitor.js";
import { Watch } from "../pacemaker/watch.js";
import type { Progress } from "../progress.js";

/** What a leader has been sent, and has not had executed yet. */
export interface Oldest extends Owed {
  /** Stands for it until it is done. */
  readonly token: object;
}

/** Times one leader for the requests, or the Assigns, that this replica has forwarded to it. */
export class ForwardWatch {
  private readonly watch = new Watch();
  private executedAtLastTick = -1;

  constructor(
    private readonly env: Env,
    private readonly handle: InstanceHandle,
    private readonly progress: Progress,
    private readonly monitor: LeaderMonitor,
  ) {}

  /** The leader has been late, and has not made up for it yet. */
  get indebted(): boolean {
    return (this.watch.arrears?.debtMs ?? 0) > 0;
  }

  /**
   * The oldest has a timeout. A leader is not blamed for time in which its commits wait for the order
   * or for execution. True when it is time to send the oldest again.
   */
  tick(oldest: Oldest | undefined, bytes: number): boolean {
    const { env, handle } = this;
    const { settled, certified, windowShut } = handle.instance;
    const executed = this.progress.position(handle.id);
    const stuck = certified > executed && executed === this.executedAtLastTick;
    const paused = !settled || windowShut || stuck || certified >= executed + leaderWindow(env);
    this.executedAtLastTick = executed;
    const deadline = {
      awaited: oldest?.token,
      paused,
      searched: executed,
      bytes: this.withRivals(bytes),
    };
    return this.monitor.time(this.watch, handle, deadline) !== undefined;
  }

  /**
   * And each is due as soon after it was forwarded as another leader would do it, however many an
   * accomplice has put ahead. Gives the leader's debt in timeouts.
   */
  rate(oldest: Oldest | undefined, bytes: number): number {
    const { env, handle, monitor } = this;
    const { commitTrips } = monitor.yardstick;
    const { certified, windowShut } = handle.instance;
    return monitor.rate(this.watch, handle, {
      owed: oldest,
      weight: windowShut || certified > handle.chain.committed + env.rules.pipelineDepth ? 0 : 1,
      trips: commitTrips + 1,
      waitMs: lingerMs(env, monitor.yardstick) + env.delay.executionMs,
      bytes: this.withRivals(bytes),
    });
  }

  /** Each peer may have forwarded as much, and the leader's own clients get every other turn. */
  private withRivals(bytes: number): number {
    return 2 * (this.env.replicas - 1) * bytes;
  }
}
