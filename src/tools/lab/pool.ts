/** Spreads cases over processes. One that runs out of memory takes no other case with it. */
import { type ChildProcess, fork } from "node:child_process";
import { totalmem } from "node:os";
import { KIB, MIB } from "../../formats/limits.js";
import type { Case } from "./case.js";
import type { Study } from "./experiments.js";
import { lookupIn, type Results, type Run } from "./results.js";
import { replay } from "./search.js";
import type { Job } from "./worker.js";

/** Most of a case's memory is each replica's copy of each instance. These fit a peak of 6.2 GB at N = 301. */
const WORKER_BYTES = 1024 * MIB;
const PAIR_BYTES = 55 * KIB;
/** A heap that is nearly full spends its time collecting, so each gets this much of its worker's share. */
const HEAP_SHARE = 0.8;
const HEAP_MIB_MIN = 6144;
/** Most of what a simulation allocates is messages in flight, which should die young. Every core has a worker. */
const NODE_FLAGS = [
  "--min-semi-space-size=128",
  "--max-semi-space-size=128",
  "--single-threaded-gc",
];

export interface Listener {
  started(lab: Case): void;
  /** Must add the run to the results. */
  finished(run: Run): void;
  ended(study: Study): void;
}

function memoryBytes(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Infinity);
}

/** As many workers as there are cores, unless memory allows fewer at this many replicas. */
export function workersFor(cores: number, replicas: number): number {
  const bytes = WORKER_BYTES + PAIR_BYTES * replicas ** 2;
  return Math.max(1, Math.min(cores, Math.floor(memoryBytes() / bytes)));
}

function runOn(worker: ChildProcess, job: Job): Promise<Run> {
  return new Promise<Run>((resolve, reject) => {
    worker.once("message", resolve).once("error", reject);
    worker.once("exit", (code, signal) => {
      const reason = `its process ended with ${signal ?? `code ${code}`}, perhaps for want of memory`;
      resolve({ case: job.lab, status: "failed", reason });
    });
    worker.send(job);
  }).finally(() => {
    for (const event of ["message", "error", "exit"]) worker.removeAllListeners(event);
  });
}

/**
 * Takes the studies in order, and simulates the cases that `results` lacks. A case that fails ends its
 * study. If the listener throws, the rest are given up.
 */
export async function runStudies(
  studies: readonly Study[],
  results: Results,
  count: number,
  listener: Listener,
): Promise<void> {
  const queue = [...studies];
  const workers: ChildProcess[] = [];
  const heapMib = Math.floor((HEAP_SHARE * memoryBytes()) / Math.min(count, queue.length) / MIB);
  const execArgv = [...NODE_FLAGS, `--max-old-space-size=${Math.max(heapMib, HEAP_MIB_MIN)}`];
  let over = false;
  const drain = async (): Promise<void> => {
    let worker: ChildProcess | undefined;
    for (let study; !over && (study = queue.shift());) {
      for (let lab; (lab = replay(study.start(), lookupIn(results)).next);) {
        if (!worker?.connected) {
          worker = fork(new URL("worker.js", import.meta.url), { execArgv });
          workers.push(worker);
        }
        listener.started(lab);
        const run = await runOn(worker, { lab, calibration: results.calibration });
        if (over) return;
        listener.finished(run);
        if (run.status === "simulated") continue;
        worker = void worker.kill();
        break;
      }
      listener.ended(study);
    }
    worker?.kill();
  };
  try {
    await Promise.all(Array.from({ length: count }, drain));
  } finally {
    over = true;
    for (const worker of workers) worker.kill();
  }
}
