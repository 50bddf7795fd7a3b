import type { Command } from "commander";
import { PORT_MAX } from "../../formats/cluster/address.js";
import type { Cluster } from "../../formats/cluster/cluster.js";
import { PROTOCOL_NAMES } from "../../formats/protocols.js";
import { DEFAULT_BASE_PORT, initCluster } from "../../host/directories/init.js";
import { dirOption, examples, replicaCount, wholeNumber } from "../flags.js";
import { print, shellWord } from "../output.js";
import { chooseProtocol } from "../protocol-choice.js";
import { interruptible } from "../signals.js";
import { trustStatement } from "../trust.js";

export interface InitFlags {
  readonly dir: string;
  readonly replicas?: number;
  readonly protocol?: string;
  readonly basePort?: number;
}

/** None has a default of its own, so that `dev` can tell which were given. */
export function initFlags(command: Command): Command {
  return command
    .addOption(dirOption())
    .option(
      "--replicas <count>",
      "how many (default: the fewest that survive one fault)",
      replicaCount,
    )
    .option("--protocol <name>", `${PROTOCOL_NAMES.join(", ")} (default: destiny)`)
    .option(
      "--base-port <port>",
      `replica i takes this + 2i and the port after it (default: ${DEFAULT_BASE_PORT})`,
      wholeNumber(1, PORT_MAX),
    );
}

export async function createCluster(flags: InitFlags, signal: AbortSignal): Promise<Cluster> {
  chooseProtocol(flags.protocol ?? "destiny", flags.replicas === undefined ? [] : [flags.replicas]);
  return (await initCluster({ ...flags, signal })).cluster;
}

export function trustLines({ protocol, replicas }: Cluster): string[] {
  return [
    trustStatement(protocol, replicas.length),
    "This machine made and holds every key, so whoever controls it controls the cluster.",
    'Organisations that do not trust each other use "destiny ceremony" instead.',
  ];
}

async function run(flags: InitFlags, signal: AbortSignal): Promise<void> {
  const cluster = await createCluster(flags, signal);
  const dir = shellWord(flags.dir);
  print(
    `Created cluster ${cluster.fingerprint} in ${flags.dir}:`,
    "  cluster.json  public; clients and auditors need it",
    "  client.key    an admin's secret key",
    `  replica-<i>/  the settings, secrets and data of each of ${cluster.replicas.length} replicas`,
    "",
    ...trustLines(cluster),
    "",
    `Run them all:  destiny dev --dir ${dir}`,
    `Or just one:   destiny replica --dir ${shellWord(`${flags.dir}/replica-0`)}`,
  );
}

export function define(command: Command): void {
  initFlags(command).action((flags: InitFlags) => interruptible((signal) => run(flags, signal)));
  examples(
    command,
    "destiny init --dir demo",
    "destiny init --dir demo --protocol dqpbft --replicas 7",
  );
}
