import type { Clock } from "../ports.js";
import { Average, Fading, RecentLeast, Usual } from "./estimates.js";
import { Stamps } from "./stamps.js";

const SAMPLES = 24;
/** How long the quickest of some kind of work stands for what it takes without a queue. */
const LEAST_PERIOD_MS = 10_000;
/** Work counts toward the load for about this long, and the largest block for longer. */
const LOAD_FADE_MS = 2000;
const LARGEST_FADE_MS = 20_000;
/** Execution lets other events in after this long, but only between commands. */
export const TURN_MS = 20;
const OVERLOAD = { waitMs: 50, forMs: 5000 };

interface Load {
  readonly commands: number;
  readonly bytes: number;
  /** By how much dear commands have kept the replica from all else. They do that to every replica. */
  readonly overrunMs: number;
}

type Ran = Omit<Load, "overrunMs">;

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
  /** The sum of all overruns so far. */
  overrunMs = 0;
  private readonly meters = { sync: new Meter(), job: new Meter(), block: new Meter() };
  /** Blocks that could run, and have not. */
  private readonly ready = new Stamps();
  /** What running a block takes, and has taken of the present one. */
  private readonly run = new Average();
  private runMs = 0;
  private backlog = 0;
  private overloadedUntilMs = -Infinity;
  private readonly running = new Fading(LOAD_FADE_MS);
  private readonly overrun = new Fading(LOAD_FADE_MS);
  private readonly commands = new Fading(LOAD_FADE_MS);
  private readonly bytes = new Fading(LOAD_FADE_MS);
  private readonly largest = new Fading(LARGEST_FADE_MS);

  constructor(private readonly clock: Clock) {}

  /** From a message to the vote that answers it. */
  get stepMs(): number {
    return this.meters.sync.ms + this.meters.job.ms;
  }

  /** From a block's being ready to its having run. */
  get executionMs(): number {
    return this.meters.block.ms;
  }

  /** Even small jobs have long been waiting for the processor. */
  get overloaded(): boolean {
    return this.clock.nowMs() < this.overloadedUntilMs;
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

  /** The share of recent time that went to running blocks. */
  get executionShare(): number {
    return this.running.at(this.clock.nowMs()) / LOAD_FADE_MS;
  }

  get perSecond(): Load {
    const rateOf = (fading: Fading): number =>
      (1000 * fading.at(this.clock.nowMs())) / LOAD_FADE_MS;
    return {
      commands: rateOf(this.commands),
      bytes: rateOf(this.bytes),
      overrunMs: rateOf(this.overrun),
    };
  }

  /** The bytes of about the last second, or of one large block of late. */
  get peakBytes(): number {
    return Math.max(this.perSecond.bytes, this.largest.at(this.clock.nowMs()));
  }

  /** Gives a callback that notes how long it was waited for. */
  time<Args extends unknown[]>(
    work: "sync" | "job",
    done: (...args: Args) => void,
  ): (...args: Args) => void {
    const sinceMs = this.clock.nowMs();
    return (...args) => {
      const nowMs = this.clock.nowMs();
      this.meters[work].add(sinceMs, nowMs);
      if (work === "job" && this.meters.job.queueingMs - this.run.ms > OVERLOAD.waitMs)
        this.overloadedUntilMs = nowMs + OVERLOAD.forMs;
      done(...args);
    };
  }

  /**
   * Times one turn of execution, which may end a block. Blocks can run up to the ordering instance's
   * position `ready`, and have run up to `executed`.
   */
  execute<Block extends Ran>(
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
    this.running.add(nowMs - startMs, nowMs);
    const overrunMs = nowMs - startMs - TURN_MS;
    if (overrunMs > 0) {
      this.overrunMs += overrunMs;
      this.overrun.add(overrunMs, nowMs);
    }
    if (block) this.onBlock(block, nowMs);
    return block;
  }

  private onBlock({ commands, bytes }: Ran, nowMs: number): void {
    this.meters.block.add(this.ready.sinceMs ?? nowMs, nowMs);
    this.run.add(this.runMs);
    this.runMs = 0;
    this.commands.add(commands, nowMs);
    this.bytes.add(bytes, nowMs);
    this.largest.set(Math.max(this.largest.at(nowMs), bytes), nowMs);
  }
}
