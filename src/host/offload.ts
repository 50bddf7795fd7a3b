/** Runs the core's signature work: on a pool of threads if cores are spare, else between events. */
import { Worker } from "node:worker_threads";
import { type Crypto, type CryptoJob, type CryptoResult, runJob } from "../crypto/contract.js";
import { usableCores } from "../files/cores.js";
import { detach } from "../formats/bytes.js";
import type { Cluster } from "../formats/cluster/cluster.js";
import type { PublicKeys, ReplicaSecrets } from "../formats/keys.js";
import { flushChannels } from "../net/channel.js";
import type { Turns } from "../net/turns.js";

/** Beyond this the core's own thread is the limit. A guess. */
const AUTO_THREADS_MAX = 8;
/** Reading stops while each thread has this much work waiting, and resumes at half. */
const BACKLOG_MS_MAX = 250;
/** With more than this waiting for each thread, and for the core's own, reading slows down. */
const CONGESTED_MS = 4;
/** Inline work gives way to I/O after this long. */
const SLICE_MS = 2;
/** A job this small costs about as much to post to a thread as to do. */
const TRIFLE_MS = 0.1;

export interface WorkerKeys {
  readonly publicKeys: PublicKeys;
  readonly secrets: ReplicaSecrets;
}

export interface OffloadOptions {
  readonly threads: number;
  readonly crypto: Crypto;
  readonly keys: WorkerKeys;
  /** Makes whoever causes work pay for it, and slows all input while work piles up. */
  readonly turns?: Pick<Turns, "charge" | "congested">;
  onFull(full: boolean): void;
  onError(error: unknown): void;
}

interface Task {
  readonly job: CryptoJob;
  readonly costMs: number;
  done(result: CryptoResult<CryptoJob>): void;
}

interface Thread {
  readonly worker: Worker;
  /** A worker answers in order. */
  readonly tasks: Task[];
  costMs: number;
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

/** Rough times on one core. Only their proportions matter. */
function costMsOf(job: CryptoJob): number {
  switch (job.kind) {
    case "sign-share":
      return 0.35;
    case "verify-group":
      return 1;
    case "verify-clients":
      return 0.05 * job.signatures.length;
    case "verify-replicas":
      return 0.05 * job.shares.length;
    case "combine":
      return 0.1 * job.shares.length;
    case "combine-checked":
      return 1 + 0.1 * job.shares.length;
  }
}

export class Offload {
  /** An estimate of the work that is waiting or under way. */
  backlogMs = 0;
  private readonly threads: Thread[];
  private readonly inline: Task[] = [];
  private scheduled: NodeJS.Immediate | undefined;
  private full = false;
  private closed = false;

  constructor(private readonly options: OffloadOptions) {
    this.threads = Array.from({ length: options.threads }, () => this.startThread());
  }

  get threadsReady(): number {
    return this.threads.filter(({ ready }) => ready).length;
  }

  run<Job extends CryptoJob>(job: Job, done: (result: CryptoResult<Job>) => void): void {
    if (this.closed) return;
    const task: Task = { job, done, costMs: costMsOf(job) };
    this.account(task.costMs);
    this.options.turns?.charge(task.costMs / Math.max(1, this.threads.length));
    let idlest: Thread | undefined;
    for (const thread of this.threads) {
      if (thread.ready && thread.costMs < (idlest?.costMs ?? Infinity)) idlest = thread;
    }
    if (idlest && task.costMs > TRIFLE_MS) {
      idlest.tasks.push(task);
      idlest.costMs += task.costMs;
      // Posting a view would copy the whole frame that it lies in.
      idlest.worker.postMessage(detach(job));
    } else {
      this.inline.push(task);
      this.scheduled ??= setImmediate(() => this.runSlice());
    }
  }

  async close(): Promise<void> {
    this.closed = true;
    clearImmediate(this.scheduled);
    await Promise.all(this.threads.map(({ worker }) => worker.terminate()));
  }

  private startThread(): Thread {
    const file = new URL("./offload-worker.js", import.meta.url);
    const worker = new Worker(file, { workerData: this.options.keys, execArgv: [] });
    const thread: Thread = { worker, tasks: [], costMs: 0, ready: false };
    worker.on("error", (error) => this.options.onError(error));
    worker.once("message", () => {
      thread.ready = true;
      worker.on("message", (result: CryptoResult<CryptoJob>) => {
        const task = thread.tasks.shift();
        if (!task || this.closed) return;
        thread.costMs -= task.costMs;
        this.account(-task.costMs);
        task.done(result);
      });
    });
    return thread;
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
        task.done(runJob(this.options.crypto, task.job));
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
