/** A process that simulates the cases that its parent sends, one at a time. */
import { Violation } from "../sim/checkers/violation.js";
import type { Case } from "./case.js";
import type { Calibration } from "./model/costs.js";
import type { Run } from "./results.js";
import { runCase } from "./run-case.js";

export interface Job {
  readonly lab: Case;
  readonly calibration: Calibration;
}

const parent = process.ppid;

/** A case never yields to the event loop, so a closed channel would go unnoticed for minutes. */
function leaveIfOrphaned(): void {
  if (process.ppid !== parent) process.exit(1);
}

function simulate({ lab, calibration }: Job): Run {
  const start = process.cpuUsage();
  try {
    const measurement = runCase(lab, calibration, { pulse: leaveIfOrphaned });
    const { user, system } = process.cpuUsage(start);
    const host = {
      cpuSeconds: Math.round((user + system) / 1e5) / 10,
      peakMemoryMb: Math.round((process.resourceUsage().maxRSS * 1024) / 1e6),
    };
    return { case: lab, status: "simulated", measurement, host };
  } catch (error) {
    const reason = error instanceof Violation ? error.message : String(error);
    return { case: lab, status: "failed", reason };
  }
}

// A signal to the whole group is the parent's to act on. SIGUSR1 would open the debugger.
for (const signal of ["SIGHUP", "SIGUSR1"]) process.on(signal, () => {});
process.on("message", (job: Job) => process.send?.(simulate(job)));
