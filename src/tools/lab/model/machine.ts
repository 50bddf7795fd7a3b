import type { Clock } from "../../../core/ports.js";
import type { Calibration } from "./costs.js";
import type { Region } from "./regions.js";

export const CORES = 8;
/** The main thread, the network thread and the signer have a core each. */
export const POOL_CORES = CORES - 3;
/** An append and `fdatasync` on a local SSD. A guess between 0.24 ms for 512 B and 0.4 for 100 kB. */
const SYNC_MS = 0.3;

export type Task = () => void;

/** What has been used so far, each in milliseconds of one core or of one direction of the link. */
export interface Usage {
  mainMs: number;
  networkMs: number;
  poolMs: number;
  signerMs: number;
  sentMs: number;
  receivedMs: number;
}

/**
 * One replica's processors. Its main thread takes events in the order they arrive. An event's
 * handler runs at once, on a clock that starts when the thread would be free and moves with each
 * charge, so whatever it sends or schedules leaves at the right time.
 */
export class Machine implements Clock {
  /** The main thread's clock. It runs ahead of the simulation's while there is a backlog. */
  clockMs = 0;
  readonly usage: Usage = {
    mainMs: 0,
    networkMs: 0,
    poolMs: 0,
    signerMs: 0,
    sentMs: 0,
    receivedMs: 0,
  };
  private readonly poolFreeMs = new Float64Array(POOL_CORES);
  private networkFreeMs = 0;
  private signerFreeMs = 0;
  /** When the pool will have done its part of every put that has run. */
  private sealedMs = 0;

  constructor(
    readonly id: number,
    readonly region: Region,
    /** Nothing runs or leaves from this time on. */
    readonly diesAtMs: number,
    private readonly costs: Calibration,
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

  /** Queues work for the network thread, and gives the time at which it is done. */
  onNetwork(atMs: number, ms: number): number {
    this.usage.networkMs += ms;
    return (this.networkFreeMs = Math.max(this.networkFreeMs, atMs) + ms);
  }

  /** Queues work for the pool in equal `parts`, and gives the time at which the last is done. */
  onPool(ms: number, parts = 1): number {
    const free = this.poolFreeMs;
    let endMs = this.clockMs;
    for (let part = 0; part < parts; part++) {
      let core = 0;
      for (let other = 1; other < POOL_CORES; other++) {
        if ((free[other] as number) < (free[core] as number)) core = other;
      }
      endMs = free[core] = Math.max(free[core] as number, this.clockMs) + ms / parts;
    }
    this.usage.poolMs += ms;
    return endMs;
  }

  /** A job for the pool, with its hand-over. */
  offload(ms: number, done: Task): void {
    this.charge(this.costs.jobMs);
    this.schedule(this.onPool(ms), done);
  }

  /** Work for the pool without which the present block cannot be signed. */
  seal(ms: number, parts: number): void {
    this.sealedMs = Math.max(this.sealedMs, this.onPool(ms, parts));
  }

  whenSealed(task: Task): void {
    if (this.sealedMs <= this.clockMs) task();
    else this.schedule(this.sealedMs, task);
  }

  /** ThreshSign signs one call at a time, and syncs its counters meanwhile. */
  onSigner(ms: number, done: Task): void {
    this.charge(this.costs.jobMs);
    const startMs = Math.max(this.signerFreeMs, this.clockMs);
    this.signerFreeMs = startMs + ms;
    this.usage.signerMs += ms;
    this.schedule(startMs + Math.max(ms, SYNC_MS), done);
  }
}
