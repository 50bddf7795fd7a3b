import { type Case, describeCase } from "./case.js";
import type { Study } from "./experiments.js";
import { count, latency } from "./report/figures.js";
import type { Run } from "./results.js";

/** A line on standard error for each finished case, which counts the studies, and on a terminal one more that is rewritten. */
export class Progress {
  private readonly startMs = performance.now();
  private readonly timer = setInterval(() => this.show(), 1000).unref();
  private readonly effort: number;
  private effortDone = 0;
  private done = 0;
  private latest = "";

  constructor(private readonly studies: readonly Study[]) {
    this.effort = studies.reduce((sum, { effort }) => sum + effort, 0);
  }

  started(lab: Case): void {
    this.latest = describeCase(lab);
    this.show();
  }

  finished(run: Run): void {
    const outcome =
      run.status === "simulated"
        ? `${count(run.measurement.commandsPerSecond)} commands/s at ` +
          `${latency(run.measurement.latencyMs.mean)}, simulated`
        : `failed: ${run.reason}`;
    this.clear();
    const place = `${this.done + 1}/${this.studies.length}`;
    process.stderr.write(`[${place}] ${describeCase(run.case)}: ${outcome}\n`);
  }

  ended({ effort }: Study): void {
    this.done++;
    this.effortDone += effort;
  }

  stop(): void {
    clearInterval(this.timer);
    this.clear();
  }

  private show(): void {
    if (!process.stderr.isTTY) return;
    const seconds = Math.round((performance.now() - this.startMs) / 1000);
    const percent = Math.floor((100 * this.effortDone) / this.effort);
    const share = this.studies.length > 1 ? `, about ${percent}% of the work` : "";
    this.clear();
    const line = `${seconds} s${share}: simulating ${this.latest}`;
    process.stderr.write(line.slice(0, (process.stderr.columns || 80) - 1));
  }

  private clear(): void {
    if (process.stderr.isTTY) process.stderr.write("\r\x1b[K");
  }
}
