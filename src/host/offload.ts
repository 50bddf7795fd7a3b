/** Runs the core's jobs: on a pool of threads if cores are spare, else between events. */
import { Worker } from "node:worker_threads";
import type { Pooling } from "../core/rules/pooling.js";
import type { Crypto } from "../crypto/contract.js";
import { usableCores } from "../files/cores.js";
import type { Cluster } from "../formats/cluster/cluster.js";
import type { PublicKeys, ReplicaSecrets } from "../formats/keys.js";
import { KIB } from "../formats/limits.js";
import { flushChannels } from "../net/channel.js";
import type { Turns } from "../net/turns.js";
import { type Answer, packJob, type Parcel } from "./offload-parcel.js";
import { costMsOf, isUrgent, type PoolJob, type PoolResult, runPoolJob } from "./pool-jobs.js";

/** Beyond this the core's own thread is the limit. A guess. */
const AUTO_THREADS_MAX = 8;
/** Reading stops while each thread has this much work waiting, and resumes at half. */
const BACKLOG_MS_MAX = 250;
/** With more than this waiting for each thread, and for the core's own, reading slows down. */
const CONGESTED_MS = 4;
/** Inline work gives way to I/O after this long. */
const SLICE_MS = 2;
/** An inline job this small does not hold up what has been sent. */
const TRIFLE_MS = 0.1;
/**
 * A message to a worker and its answer cost the core's thread about 10 µs, which is half of the
 * smallest job, and each further job in it 1 µs. So jobs travel together until they are this much.
 */
const PARCEL_MS = 0.3;
/** Of a replica's threads, one has the network and one the signer. */
const OTHER_THREADS = 2;
/** Hashing the least takes about 40 µs, which is what a hand-over and its answer take. */
export const POOL_SIZES: Omit<Pooling, "run"> = { leastBytes: 64 * KIB, pieceBytes: 512 * KIB };

export interface WorkerKeys {
  readonly publicKeys: PublicKeys;
  readonly secrets: ReplicaSecrets;
}

export interface WorkerData extends WorkerKeys {
  /** One number in shared memory: the estimated µs of work that the worker has been given and not done. */
  readonly load: Int32Array;
}

export interface OffloadOptions {
  /** All of the replica's threads beside the core's. The pool takes its part of them. */
  readonly threads: number;
  readonly crypto: Crypto;
  readonly keys: WorkerKeys;
  /** Makes whoever causes work pay for it, and slows all input while work piles up. */
  readonly turns?: Pick<Turns, "charge" | "congested">;
  onFull(full: boolean): void;
  onError(error: unknown): void;
}

interface Task {
  readonly job: PoolJob;
  readonly costMs: number;
  done(result: PoolResult): void;
}

interface Thread {
  readonly worker: Worker;
  /** The tasks of each unanswered parcel, by its id. */
  readonly parcels: Map<number, readonly Task[]>;
  /** The worker counts it down, so it is right even while its answers wait to be read. */
  readonly load: Int32Array;
  /** Until it has loaded its libraries, work is done inline. */
  ready: boolean;
}

/** This replica's share of the cores, less one for the core. Replicas on one host share them. */
export function spareThreads(cluster: Cluster, id: number, cores = usableCores()): number {
  const hosts = cluster.replicas.map(({ address }) =>
    /^(127\.|::1$|localhost$)/.test(address.host) ? "localhost" : address.host,
  );
  const sharing = hosts.filter((host) => host === hosts[id]).length;
  return Math.max(0, Math.min(AUTO_THREADS_MAX, Math.floor(cores / sharing) - 1));
}

export function poolWorkers(threads: number): number {
  return threads > 0 ? Math.max(1, threads - OTHER_THREADS) : 0;
}

export class Offload {
  /** An estimate of the work that is waiting or under way. */
  backlogMs = 0;
  private readonly threads: Thread[];
  private readonly inline: Task[] = [];
  private scheduled: NodeJS.Immediate | undefined;
  /** Small jobs of this turn, which leave together. */
  private small: Task[] = [];
  private smallMs = 0;
  private turnEnd: NodeJS.Immediate | undefined;
  private posted = 0;
  private full = false;
  private closed = false;

  constructor(private readonly options: OffloadOptions) {
    this.threads = Array.from({ length: poolWorkers(options.threads) }, () => this.startThread());
  }

  get threadsReady(): number {
    return this.threads.filter(({ ready }) => ready).length;
  }

  run<Job extends PoolJob>(job: Job, done: (result: PoolResult<Job>) => void): void {
    if (this.closed) return;
    const task: Task = { job, done, costMs: costMsOf(job) };
    this.account(task.costMs);
    this.options.turns?.charge(task.costMs / Math.max(1, this.threads.length));
    if (!this.threads.some(({ ready }) => ready)) {
      this.inline.push(task);
      this.scheduled ??= setImmediate(() => this.runSlice());
    } else if (task.costMs >= PARCEL_MS) {
      this.postSmall();
      this.post([task]);
    } else {
      this.small.push(task);
      this.smallMs += task.costMs;
      if (this.smallMs >= PARCEL_MS) this.postSmall();
      else this.turnEnd ??= setImmediate(() => this.endTurn());
    }
  }

  async close(): Promise<void> {
    this.closed = true;
    clearImmediate(this.scheduled);
    clearImmediate(this.turnEnd);
    await Promise.all(this.threads.map(({ worker }) => worker.terminate()));
  }

  private startThread(): Thread {
    const file = new URL("./offload-worker.js", import.meta.url);
    const load = new Int32Array(new SharedArrayBuffer(Int32Array.BYTES_PER_ELEMENT));
    const workerData: WorkerData = { ...this.options.keys, load };
    const worker = new Worker(file, { workerData, execArgv: [] });
    const thread: Thread = { worker, parcels: new Map(), load, ready: false };
    worker.on("error", (error) => this.options.onError(error));
    worker.once("message", () => {
      thread.ready = true;
      worker.on("message", ({ id, results }: Answer) => {
        const tasks = thread.parcels.get(id);
        thread.parcels.delete(id);
        tasks?.forEach((task, i) => {
          if (this.closed) return;
          this.account(-task.costMs);
          task.done(results[i]);
        });
      });
    });
    return thread;
  }

  private endTurn(): void {
    this.turnEnd = undefined;
    try {
      this.postSmall();
    } catch (error) {
      this.options.onError(error);
    }
  }

  private postSmall(): void {
    const tasks = this.small;
    if (tasks.length === 0) return;
    this.small = [];
    this.smallMs = 0;
    this.post(tasks);
  }

  /** To the worker that has the least to do. */
  private post(tasks: readonly Task[]): void {
    const loadOf = ({ ready, load }: Thread): number => (ready ? Atomics.load(load, 0) : Infinity);
    const idlest = this.threads.reduce((a, b) => (loadOf(b) < loadOf(a) ? b : a));
    const transfer: ArrayBuffer[] = [];
    const parcel: Parcel = {
      id: this.posted++,
      urgent: tasks.some(({ job }) => isUrgent(job)),
      jobs: tasks.map(({ job }) => packJob(job, transfer)),
      costUs: Math.ceil(1000 * tasks.reduce((sum, { costMs }) => sum + costMs, 0)),
    };
    Atomics.add(idlest.load, 0, parcel.costUs);
    idlest.parcels.set(parcel.id, tasks);
    idlest.worker.postMessage(parcel, transfer);
  }

  private runSlice(): void {
    let taken = 0;
    let spentMs = 0;
    try {
      for (let task; spentMs < SLICE_MS && !this.closed && (task = this.inline[taken]); taken++) {
        // Peers can work on what is already sent while this thread is busy.
        if (task.costMs > TRIFLE_MS) flushChannels();
        spentMs += task.costMs;
        this.account(-task.costMs);
        task.done(runPoolJob(this.options.crypto, task.job));
      }
    } catch (error) {
      return this.options.onError(error);
    }
    this.inline.splice(0, taken);
    const more = this.inline.length > 0 && !this.closed;
    this.scheduled = more ? setImmediate(() => this.runSlice()) : undefined;
  }

  private account(costMs: number): void {
    this.backlogMs = Math.max(0, this.backlogMs + costMs);
    const { turns } = this.options;
    if (turns)
      turns.congested = this.backlogMs > CONGESTED_MS * (1 + Math.max(1, this.threads.length));
    const limitMs = BACKLOG_MS_MAX * Math.max(1, this.threads.length);
    const full = this.backlogMs > (this.full ? limitMs / 2 : limitMs);
    if (full !== this.full) this.options.onFull((this.full = full));
  }
}
