/** Adds up a campaign as it runs, and tells the user. */
import { type Campaign, replayCommand } from "./campaign.js";
import { Counts } from "./counts.js";
import { faultNames, recoveryNames } from "./coverage.js";
import type { SeedResult } from "./run-seed.js";

export class Summary {
  readonly counts = new Counts();
  failed = 0;
  private passed = 0;
  private simulatedMs = 0;
  private readonly progress: Progress;

  constructor(private readonly campaign: Campaign) {
    this.progress = new Progress(campaign.lastSeed - campaign.firstSeed + 1);
  }

  add(result: SeedResult): void {
    this.counts.merge(result.counts);
    this.simulatedMs += result.simulatedMs;
    if (result.violation) {
      this.failed++;
      this.progress.clear();
      console.log(`Seed ${result.seed} fails. ${result.violation.message}`);
      console.log(`Replay it with: ${replayCommand(result)}\n`);
    } else this.passed++;
    this.progress.show(this.passed + this.failed);
  }

  print(): void {
    const { counts, passed, failed } = this;
    const { protocol, sizes } = this.campaign;
    this.progress.clear();
    printCounts("Faults injected", faultNames(protocol), counts);
    printCounts("Recovery paths taken", recoveryNames(protocol), counts);
    const distinct = [...new Set(sizes)].sort((a, b) => a - b);
    const seconds = Math.round(this.simulatedMs / 1000);
    console.log(
      `${protocol}, N = ${distinct.join(", ")}: ${passed} passed, ${failed} failed; ` +
        `${counts.of("call-answered")} calls answered in ${seconds} simulated s`,
    );
  }
}

function printCounts(title: string, names: readonly string[], counts: Counts): void {
  const cells = names.map((name) => `  ${name.padEnd(24)}${String(counts.of(name)).padStart(10)}`);
  const rows = Math.ceil(cells.length / 2);
  console.log(title);
  for (let row = 0; row < rows; row++)
    console.log(`${cells[row]}  ${cells[rows + row] ?? ""}`.trimEnd());
  const unseen = names.filter((name) => counts.of(name) === 0);
  console.log(unseen.length > 0 ? `  Never happened: ${unseen.join(", ")}\n` : "");
}

/** One line that is rewritten on a terminal, and a line now and then in a log. */
class Progress {
  private readonly startMs = performance.now();
  private shownMs = this.startMs;

  constructor(private readonly total: number) {}

  show(done: number): void {
    const nowMs = performance.now();
    if (nowMs - this.shownMs < (process.stderr.isTTY ? 200 : 10_000)) return;
    this.shownMs = nowMs;
    const leftS = Math.ceil(((nowMs - this.startMs) / done / 1000) * (this.total - done));
    this.clear();
    const end = process.stderr.isTTY ? "" : "\n";
    process.stderr.write(`${done} of ${this.total} seeds, about ${leftS} s left${end}`);
  }

  clear(): void {
    if (process.stderr.isTTY) process.stderr.write("\r\x1b[K");
  }
}
