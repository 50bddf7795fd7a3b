import type { Clock } from "../ports.js";
import { Average, RecentLeast, Usual } from "./estimates.js";
import { Stamps } from "./stamps.js";

const SAMPLES = 24;
/** How long the quickest of some kind of work stands for what it takes without a queue. */
const LEAST_PERIOD_MS = 10_000;
/** Commands count toward the load for about this long. */
const LOAD_FADE_MS = 1000;

class Meter {
  private readonly average = new Average();
  private readonly usual = new Usual(SAMPLES);
  private readonly least = new RecentLeast(LEAST_PERIOD_MS);

  get ms(): number {
    return this.usual.ms;
  }

  get queueingMs(): number {
    return Math.max(0, this.average.ms - this.least.ms);
  }

  add(sinceMs: number, nowMs: number): void {
    this.average.add(nowMs - sinceMs);
    this.usual.add(nowMs - sinceMs);
    this.least.add(nowMs - sinceMs, nowMs);
  }
}

/**
 * How long this replica's own disk, signer and processors take. None of it waits for a peer, so a
 * liar can raise it only by giving the replica real work.
 */
export class OwnDelay {
  private readonly meters = { sync: new Meter(), job: new Meter(), block: new Meter() };
  /** Blocks that could run, and have not. */
  private readonly ready = new Stamps();
  /** What running a block takes, and has taken of the present one. */
  private readonly run = new Average();
  private runMs = 0;
  private backlog = 0;
  private load = { commands: 0, atMs: 0 };

  constructor(private readonly clock: Clock) {}

  /** From a message to the vote that answers it. */
  get stepMs(): number {
    return this.meters.sync.ms + this.meters.job.ms;
  }

  /** From a block's being ready to its having run. */
  get executionMs(): number {
    return this.meters.block.ms;
  }

  /** Blocks that are ready wait for others to run. */
  get backlogged(): boolean {
    return this.backlog > 1;
  }

  /**
   * The part of all that which is spent behind other work. Waiting for one block to run is left out,
   * since fewer and larger blocks would make that no shorter.
   */
  get queueingMs(): number {
    const behind = ({ queueingMs }: Meter): number => Math.max(0, queueingMs - this.run.ms);
    const { sync, job, block } = this.meters;
    return behind(sync) + behind(job) + behind(block);
  }

  /** How many commands have run in about the last second. */
  get commandsLately(): number {
    return this.load.commands * Math.exp((this.load.atMs - this.clock.nowMs()) / LOAD_FADE_MS);
  }

  /** Gives a callback that notes how long it was waited for. */
  time<Result>(work: "sync" | "job", done: (result: Result) => void): (result: Result) => void {
    const sinceMs = this.clock.nowMs();
    return (result) => {
      this.meters[work].add(sinceMs, this.clock.nowMs());
      done(result);
    };
  }

  /**
   * Times one turn of execution, which may end a block. Blocks can run up to the ordering instance's
   * position `ready`, and have run up to `executed`.
   */
  execute<Block extends { commands: number }>(
    ready: number,
    executed: number,
    turn: () => Block | undefined,
  ): Block | undefined {
    const startMs = this.clock.nowMs();
    this.ready.update(ready, executed, startMs);
    const block = turn();
    this.backlog = ready - executed;
    const nowMs = this.clock.nowMs();
    this.runMs += nowMs - startMs;
    if (block) this.onBlock(block.commands, nowMs);
    return block;
  }

  private onBlock(commands: number, nowMs: number): void {
    this.meters.block.add(this.ready.sinceMs ?? nowMs, nowMs);
    this.run.add(this.runMs);
    this.runMs = 0;
    this.load = { commands: this.commandsLately + commands, atMs: nowMs };
  }
}
