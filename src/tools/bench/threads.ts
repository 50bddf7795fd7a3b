/** What the threads of a local cluster's replicas spend under a load. Only Linux tells them apart. */
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import type { NewCluster } from "../../host/directories/init.js";
import type { Settings } from "./measure.js";

/** /proc counts in hundredths of a second, whatever the kernel's own tick. */
const TICK_US = 10_000;

/** The CPU time of a process, or of one thread if `task` is "PID/task/TID". */
export function cpuUs(task: number | string): Record<"user" | "system" | "total", number> {
  const stat = readFileSync(`/proc/${task}/stat`, "latin1");
  const fields = stat.slice(stat.lastIndexOf(")") + 2).split(" ");
  const [user, system] = [Number(fields[11]) * TICK_US, Number(fields[12]) * TICK_US];
  return { user, system, total: user + system };
}

/** A cluster's `prepare`, which gives each replica so many spare cores. Undefined leaves it the choice. */
export function withThreads(threads: number | undefined): (cluster: NewCluster) => void {
  return ({ replicaDirs }) => {
    for (const file of replicaDirs.map((dir) => join(dir, "replica.json"))) {
      const settings = JSON.parse(readFileSync(file, "utf8")) as object;
      writeFileSync(file, JSON.stringify({ ...settings, threads }));
    }
  };
}

/**
 * A load of many small blocks. Under a heavy one a replica makes ten blocks a second, and would take
 * many minutes to compile the code that runs once for each.
 */
export function limberingUp(seconds: number): Settings {
  return { clients: 24, inFlight: 96, valueBytes: 512, warmUpSeconds: 0, seconds };
}

export interface ThreadUse {
  readonly mainUs: number;
  readonly othersUs: number;
}

/** Reads the processes' threads at both edges of a measurement. */
export class ThreadMeter {
  private readonly readings: ThreadUse[][] = [];

  constructor(private readonly pids: readonly (number | undefined)[]) {}

  readonly onEdge = (): void => {
    const read = (pid: number | undefined): ThreadUse => {
      const mainUs = cpuUs(`${pid}/task/${pid}`).total;
      return { mainUs, othersUs: cpuUs(`${pid}`).total - mainUs };
    };
    this.readings.push(this.pids.map(read));
  };

  /** By process, for each of the puts that were answered in between. */
  per(puts: number): ThreadUse[] {
    const [start = [], end = []] = this.readings;
    return end.map(({ mainUs, othersUs }, i) => ({
      mainUs: (mainUs - (start[i]?.mainUs ?? NaN)) / puts,
      othersUs: (othersUs - (start[i]?.othersUs ?? NaN)) / puts,
    }));
  }
}
