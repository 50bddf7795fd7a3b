import { tmpdir } from "node:os";
import { join } from "node:path";
import { type Command, Option } from "commander";
import { VALUE_BYTES_MAX } from "../../apps/kv/limits.js";
import { loadCluster } from "../../files/json.js";
import type { ProofKind } from "../../formats/proof-kind.js";
import { DEFAULT_RULES } from "../../formats/cluster/configuration.js";
import { conflictIn } from "../../formats/cluster/settings.js";
import { MIB, REPLICAS_MAX } from "../../formats/limits.js";
import { type Protocol, PROTOCOL_NAMES, replicasMin } from "../../formats/protocols.js";
import { widenHeap } from "../../host/heap.js";
import { syncsAreFree, withLocalCluster } from "../../tools/bench/local-cluster.js";
import {
  type BenchResult,
  CLIENTS_MAX,
  CLIENTS_PER_KEY_MAX,
  measure,
  type Settings,
  type Target,
} from "../../tools/bench/measure.js";
import { clearProgress, formatResult, showProgress } from "../../tools/bench/report.js";
import { KEY_PREFIX, KEYS_MAX } from "../../tools/bench/workload.js";
import { UsageError } from "../exit.js";
import { examples, proofOption, seconds, wholeNumber } from "../flags.js";
import { notify, print } from "../output.js";
import { interruptible } from "../signals.js";

const IN_FLIGHT = 4096;
const IN_FLIGHT_MAX = 65_536;
const IN_FLIGHT_BYTES_MAX = 128 * MIB;
const CLIENTS_PER_REPLICA = 2;

interface Flags {
  readonly dir?: string;
  readonly cluster?: string;
  readonly key?: string;
  readonly protocol: Protocol;
  readonly replicas?: number;
  readonly clients?: number;
  readonly inFlight?: number;
  readonly duration: number;
  readonly warmUp: number;
  readonly valueBytes: number;
  readonly keys?: number;
  readonly fill?: boolean;
  readonly proof: ProofKind;
  readonly timeout: number;
  readonly json?: boolean;
}

function settingsOf(flags: Flags, replicas: number): Settings {
  const { valueBytes, keys, fill } = flags;
  const fitting = Math.floor(IN_FLIGHT_BYTES_MAX / valueBytes);
  const inFlight = flags.inFlight ?? Math.max(Math.min(IN_FLIGHT, fitting), flags.clients ?? 1);
  const clients = flags.clients ?? Math.min(CLIENTS_PER_REPLICA * replicas, inFlight);
  if (clients > inFlight) {
    throw new UsageError(`--in-flight counts all clients' calls, so give at least ${clients}.`);
  }
  if (inFlight > fitting) {
    throw new UsageError(
      `${inFlight} values of ${valueBytes} bytes exceed the ${IN_FLIGHT_BYTES_MAX / MIB} MiB ` +
        `that may be in flight. Keep --in-flight and --clients to ${fitting}.`,
    );
  }
  if (fill && keys === undefined) throw new UsageError("--fill needs --keys, the number to write.");
  return {
    clients,
    inFlight,
    valueBytes,
    keys,
    fill,
    proof: flags.proof,
    warmUpSeconds: flags.warmUp,
    seconds: flags.duration,
    timeoutMs: 1000 * flags.timeout,
    onProgress: showProgress,
  };
}

function onRunningCluster(flags: Flags, signal: AbortSignal): Promise<BenchResult> {
  const inDir = (name: string): string => {
    if (flags.dir !== undefined) return join(flags.dir, name);
    throw new UsageError("Name a running cluster with --dir, or with both --cluster and --key.");
  };
  const clusterFile = flags.cluster ?? inDir("cluster.json");
  const keyFile = flags.key ?? inDir("client.key");
  const statusAddresses = loadCluster(clusterFile).replicas.map(({ address: { host, port } }) => ({
    host,
    port: port + 1,
  }));
  const target: Target = { clusterFile, keyFile, statusAddresses, signal };
  const settings = settingsOf(flags, statusAddresses.length);
  if (settings.clients > CLIENTS_PER_KEY_MAX) {
    throw new UsageError(
      `A replica takes ${CLIENTS_PER_KEY_MAX} clients of one key. ` +
        "Give fewer --clients, or let the benchmark start a cluster of its own.",
    );
  }
  notify(`Writing keys under "${KEY_PREFIX}" to the cluster of ${clusterFile}. They stay.`);
  return measure(target, settings);
}

function onOwnCluster(flags: Flags, signal: AbortSignal): Promise<BenchResult> {
  const { protocol, replicas = replicasMin(protocol) } = flags;
  const conflict = conflictIn(protocol, replicas, DEFAULT_RULES);
  if (conflict !== undefined) throw new UsageError(conflict);
  const settings = settingsOf(flags, replicas);
  notify(`Starting ${replicas} replicas of ${protocol} in ${tmpdir()}`);
  if (syncsAreFree()) {
    notify("That directory is in memory, where a sync is free. Set TMPDIR to one on a disk.");
  }
  return withLocalCluster({ protocol, replicas, signal }, (cluster) => measure(cluster, settings));
}

async function run(flags: Flags): Promise<void> {
  widenHeap();
  const named = flags.dir ?? flags.cluster ?? flags.key;
  const start = named === undefined ? onOwnCluster : onRunningCluster;
  const result = await interruptible((signal) => start(flags, signal).finally(clearProgress));
  print(flags.json ? JSON.stringify(result, undefined, 2) : formatResult(result));
}

export function define(command: Command): void {
  const running = ["dir", "cluster", "key"];
  examples(
    command,
    "destiny bench",
    "destiny bench --protocol dqpbft --replicas 7 --duration 30",
    "destiny bench --dir .destiny --clients 256 --in-flight 256 --json",
  )
    .description(
      "Measure puts per second. Starts a cluster of its own and removes it afterwards, " +
        "unless --dir or --cluster names a running one.",
    )
    // Unlike other commands it has no default directory: it must not fill a store unasked.
    .option("--dir <dir>", "a running cluster's directory")
    .option("--cluster <file>", "a running cluster's file (default: DIR/cluster.json)")
    .option("--key <file>", "the client's key file (default: DIR/client.key)")
    .addOption(
      new Option("--protocol <name>", "its own cluster's protocol")
        .choices(PROTOCOL_NAMES)
        .default("destiny")
        .conflicts(running),
    )
    .addOption(
      new Option("--replicas <count>", "its own cluster's size (default: the protocol's least)")
        .argParser(wholeNumber(1, REPLICAS_MAX))
        .conflicts(running),
    )
    .option(
      "--clients <count>",
      `clients, spread over the replicas (default: ${CLIENTS_PER_REPLICA} for each)`,
      wholeNumber(1, CLIENTS_MAX),
    )
    .option(
      "--in-flight <count>",
      `calls in flight, over all clients (default: ${IN_FLIGHT})`,
      wholeNumber(1, IN_FLIGHT_MAX),
    )
    .option("--duration <seconds>", "how long to measure", seconds, 10)
    .option(
      "--warm-up <seconds>",
      "how long to write before that",
      (text) => (text === "0" ? 0 : seconds(text)),
      3,
    )
    .option("--value-bytes <count>", "each value's size", wholeNumber(0, VALUE_BYTES_MAX), 512)
    .option(
      "--keys <count>",
      "choose among this many keys (default: every key is new)",
      wholeNumber(1, KEYS_MAX),
    )
    .option("--fill", "write each of those keys before the warm-up")
    .addOption(proofOption("how answers are proved").default("threshold"))
    .option("--timeout <seconds>", "how long one call may take", seconds, 30)
    .option("--json", "print JSON")
    .action(run);
}
