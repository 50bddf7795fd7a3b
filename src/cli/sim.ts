import { availableParallelism } from "node:os";
import { type Command, InvalidArgumentError } from "commander";
import { replicasMin } from "../core/protocols.js";
import {
  type Campaign,
  caseOf,
  faultNames,
  recoveryNames,
  replayCommand,
  runCampaign,
} from "../sim/campaign.js";
import { Counts } from "../sim/counts.js";
import { runSeed, type SeedResult } from "../sim/run-seed.js";
import { REPLICAS_MAX } from "../wire/limits.js";
import { EXIT, UsageError } from "./exit.js";
import { examples, wholeNumber } from "./flags.js";
import { chooseProtocol } from "./protocol-choice.js";

interface Flags {
  readonly protocol: string;
  readonly replicas?: number[];
  readonly seeds: [first: number, last: number];
  readonly threads?: number;
  readonly keepGoing?: boolean;
  readonly trace?: boolean;
}

const SEED_MAX = 2 ** 32 - 1;
const THREADS_MAX = 1024;

function seedRange(text: string): Flags["seeds"] {
  const match = /^(\d+)(?:\.\.(\d+))?$/.exec(text);
  const [first, last] = [Number(match?.[1]), Number(match?.[2] ?? match?.[1])];
  if (first <= last && last <= SEED_MAX) return [first, last];
  throw new InvalidArgumentError(
    `Give a seed or a rising range, such as 1..100, up to ${SEED_MAX}.`,
  );
}

export function define(command: Command): void {
  const sizes = (text: string): number[] => text.split(",").map(wholeNumber(1, REPLICAS_MAX));
  command
    .option("--protocol <name>", "the protocol to simulate", "destiny")
    .option(
      "--replicas <n,...>",
      "cluster sizes, which seeds take in turn (default: the least)",
      sizes,
    )
    .option("--seeds <a..b>", "one seed, or a range with both ends", seedRange, [1, 100])
    .option("--threads <n>", "how many cores to use (default: all)", wholeNumber(1, THREADS_MAX))
    .option("--keep-going", "do not stop at the first violation")
    .option("--trace", "print everything that happens in one seed")
    .action(simulate);
  examples(
    command,
    "destiny sim --protocol destiny --replicas 3,4,5,7 --seeds 1..1000",
    "destiny sim --protocol dqpbft --replicas 4 --seeds 42 --trace",
  );
}

function campaignOf({ seeds: [firstSeed, lastSeed], ...flags }: Flags): Campaign {
  const protocol = chooseProtocol(flags.protocol, flags.replicas);
  const sizes = flags.replicas ?? [replicasMin(protocol)];
  if (flags.trace && firstSeed !== lastSeed) {
    throw new UsageError("--trace follows one seed. Give it one, as in --seeds 42.");
  }
  return { protocol, sizes, firstSeed, lastSeed };
}

async function simulate(flags: Flags): Promise<void> {
  const campaign = campaignOf(flags);
  const progress = new Progress(campaign.lastSeed - campaign.firstSeed + 1);
  const counts = new Counts();
  let [passed, failed, simulatedMs] = [0, 0, 0];
  const take = (result: SeedResult): boolean => {
    counts.merge(result.counts);
    simulatedMs += result.simulatedMs;
    if (result.violation) {
      failed++;
      progress.clear();
      console.log(`Seed ${result.seed} fails. ${result.violation.message}`);
      console.log(`Replay it with: ${replayCommand(result)}\n`);
    } else passed++;
    progress.show(passed + failed);
    return failed === 0 || flags.keepGoing === true;
  };
  if (flags.trace) take(runSeed(caseOf(campaign, campaign.firstSeed), { trace: console.log }));
  else await runCampaign(campaign, flags.threads ?? availableParallelism(), take);
  progress.clear();

  const { protocol, sizes } = campaign;
  printCounts("Faults injected", faultNames(protocol), counts);
  printCounts("Recovery paths taken", recoveryNames(protocol), counts);
  console.log(
    `${protocol}, N = ${sizes.join(", ")}: ${passed} passed, ${failed} failed; ` +
      `${counts.of("call-answered")} calls answered in ${Math.round(simulatedMs / 1000)} simulated s`,
  );
  if (failed > 0) process.exitCode = EXIT.refused;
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
