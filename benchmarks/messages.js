// Sets each protocol's messages per batch, counted in the simulator, beside the paper's formulas.
import { setImmediate as yieldToSignals } from "node:timers/promises";
import { Command, Option } from "commander";
import { wholeNumber } from "../dist/cli/flags.js";
import { DEFAULT_RULES } from "../dist/formats/cluster/configuration.js";
import { needsCheckpoints, PROTOCOL_NAMES, PROTOCOLS } from "../dist/formats/protocols.js";
import { table } from "../dist/tools/bench/report.js";
import { countMessages } from "./messages/count.js";
import * as script from "./support/script.js";

const PAPER = {
  pbft: (n) => n + 2 * n ** 2,
  hybster: (n) => n + n ** 2,
  dqpbft: (n) => 2 * n + 4 * n ** 2,
  destiny: (n) => 7 * n,
};

const whole = (count) => (count === undefined ? "" : Math.round(count).toLocaleString("en-US"));

function measure(protocol, replicas) {
  // Rounds are all alike, but for the one in each interval that takes a checkpoint.
  const rounds = needsCheckpoints(protocol) ? DEFAULT_RULES.checkpointInterval : 2;
  const alone = countMessages({ protocol, replicas, rounds });
  const together =
    PROTOCOLS[protocol].ordering === "dqbft"
      ? countMessages({ protocol, replicas, clients: replicas, rounds: 1 })
      : undefined;
  return { protocol, replicas, paper: PAPER[protocol]?.(replicas), alone, together };
}

async function count(flags, signal) {
  const results = [];
  for (const protocol of flags.protocol ? [flags.protocol] : PROTOCOL_NAMES) {
    for (const replicas of flags.replicas) {
      await yieldToSignals();
      signal.throwIfAborted();
      script.note(`Simulating ${protocol} with ${replicas} replicas`);
      results.push(measure(protocol, replicas));
    }
  }
  const rows = results.map(({ protocol, replicas, paper, alone, together }) => [
    protocol,
    ...[replicas, paper, alone.perBatch, together?.perBatch].map(whole),
  ]);
  console.log("Messages per batch, counted in the simulator");
  console.log(table([["Protocol", "N", "Paper", "One at a time", "N at once"], ...rows]));
  script.saveJson(flags.out, { simulated: true, results });
}

const sizes = (text) => text.split(",").map(wholeNumber(4, 128));

await script.runScript(
  new Command("npm run bench:messages --")
    .addOption(new Option("--protocol <name>", "(default: all)").choices(PROTOCOL_NAMES))
    .option("--replicas <n,...>", "cluster sizes", sizes, [19, 49])
    .option("--out <file>", "where to write JSON", "benchmarks/results/messages.json"),
  count,
);
