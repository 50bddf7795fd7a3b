import type { Clock } from "../../../core/ports.js";
import type { Region } from "./regions.js";

/** Of 8 cores, one runs the protocol, one runs ThreshSign, and these take offloaded signatures. */
export const WORKER_CORES = 6;
/** An append and `fdatasync` on a local SSD. A guess between 0.24 ms for 512 B and 0.4 for 100 kB. */
const SYNC_MS = 0.3;

export type Task = () => void;

/** What has been used so far, each in milliseconds of one core or link. */
export interface Usage {
  mainMs: number;
  workersMs: number;
  signerMs: number;
  linkMs: number;
}

/**
 * One replica's processors. Its main thread takes events in the order they arrive. An event's
 * handler runs at once, on a clock that starts when the thread would be free and moves with each
 * charge, so whatever it sends or schedules leaves at the right time.
 */
export class Machine implements Clock {
  /** The main thread's clock. It runs ahead of the simulation's while there is a backlog. */
  clockMs = 0;
  readonly usage: Usage = { mainMs: 0, workersMs: 0, signerMs: 0, linkMs: 0 };
  private readonly workersFreeMs = new Float64Array(WORKER_CORES);
  private signerFreeMs = 0;

  constructor(
    readonly id: number,
    readonly region: Region,
    /** Nothing runs or leaves from this time on. */
    readonly diesAtMs: number,
    private readonly schedule: (atMs: number, task: Task) => void,
  ) {}

  nowMs(): number {
    return this.clockMs;
  }

  /** Starts an event that arrived at `atMs`. False if the machine is dead by then. */
  begin(atMs: number): boolean {
    if (atMs > this.clockMs) this.clockMs = atMs;
    return this.clockMs < this.diesAtMs;
  }

  charge(ms: number): void {
    this.clockMs += ms;
    this.usage.mainMs += ms;
  }

  after(delayMs: number, task: Task): void {
    this.schedule(this.clockMs + delayMs, task);
  }

  sync(done: Task): void {
    this.after(SYNC_MS, done);
  }

  offload(ms: number, done: Task): void {
    const free = this.workersFreeMs;
    let core = 0;
    for (let other = 1; other < WORKER_CORES; other++) {
      if ((free[other] as number) < (free[core] as number)) core = other;
    }
    const endMs = Math.max(free[core] as number, this.clockMs) + ms;
    free[core] = endMs;
    this.usage.workersMs += ms;
    this.schedule(endMs, done);
  }

  /** ThreshSign signs one call at a time, and syncs its counters meanwhile. */
  onSigner(ms: number, done: Task): void {
    const startMs = Math.max(this.signerFreeMs, this.clockMs);
    this.signerFreeMs = startMs + ms;
    this.usage.signerMs += ms;
    this.schedule(startMs + Math.max(ms, SYNC_MS), done);
  }
}
