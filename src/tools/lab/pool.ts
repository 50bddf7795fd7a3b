/** Spreads cases over processes. One that runs out of memory takes no other case with it. */
import { type ChildProcess, fork } from "node:child_process";
import { totalmem } from "node:os";
import { MIB } from "../../formats/limits.js";
import type { Case } from "./case.js";
import type { Calibration } from "./model/costs.js";
import type { Run } from "./results.js";
import type { Job } from "./worker.js";

const HEAP_MIB = 6144;
/** The largest case of the experiments needs about this much. */
const WORKER_BYTES = 3072 * MIB;
/** Most of what a simulation allocates is messages in flight, which should die young. */
const NODE_FLAGS = [`--max-old-space-size=${HEAP_MIB}`, "--max-semi-space-size=64"];

export interface Listener {
  started(lab: Case): void;
  finished(run: Run): void;
}

/** As many workers as there are cores, unless memory allows fewer. */
export function workersFor(cores: number): number {
  const bytes = Math.min(totalmem(), process.constrainedMemory() || Infinity);
  return Math.max(1, Math.min(cores, Math.floor(bytes / WORKER_BYTES)));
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

/** Takes the cases in order. If the listener throws, the rest are given up. */
export async function runCases(
  cases: readonly Case[],
  calibration: Calibration,
  count: number,
  listener: Listener,
): Promise<void> {
  const queue = [...cases];
  const workers: ChildProcess[] = [];
  let over = false;
  const drain = async (): Promise<void> => {
    let worker: ChildProcess | undefined;
    for (let lab; !over && (lab = queue.shift());) {
      if (!worker?.connected) {
        worker = fork(new URL("worker.js", import.meta.url), { execArgv: NODE_FLAGS });
        workers.push(worker);
      }
      listener.started(lab);
      const run = await runOn(worker, { lab, calibration });
      if (!over) listener.finished(run);
      if (run.status !== "simulated") worker = void worker.kill();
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
