import { type Command, InvalidArgumentError } from "commander";
import { usableCores } from "../../files/cores.js";
import { REPLICAS_MAX } from "../../formats/limits.js";
import { replicasMin } from "../../formats/protocols.js";
import { type Campaign, caseOf, Crew } from "../../tools/sim/campaign.js";
import { runSeed, type SeedResult } from "../../tools/sim/run-seed.js";
import { Summary } from "../../tools/sim/summary.js";
import { EXIT, UsageError } from "../exit.js";
import { examples, wholeNumber } from "../flags.js";
import { chooseProtocol } from "../protocol-choice.js";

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
  const summary = new Summary(campaign);
  const crew = new Crew(flags.threads ?? usableCores());
  const take = (result: SeedResult): boolean => {
    summary.add(result);
    return summary.failed === 0 || flags.keepGoing === true;
  };
  try {
    if (flags.trace) take(runSeed(caseOf(campaign, campaign.firstSeed), { trace: console.log }));
    else await crew.run(campaign, take);
  } finally {
    await crew.close();
  }
  summary.print();
  if (summary.failed > 0) process.exitCode = EXIT.refused;
}
