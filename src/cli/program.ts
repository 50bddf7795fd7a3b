/** The list of commands. */
import { readFileSync } from "node:fs";
import { Command } from "commander";
import { examples } from "./flags.js";

/** A command's module gives it flags, an example and an action. */
type Module = Promise<{ define(command: Command): void }>;

/** By their headings in the help. */
const COMMANDS: Record<string, Record<string, [summary: string, load: () => Module]>> = {
  "A cluster on one machine": {
    dev: ["Run a local cluster, creating it if there is none", () => import("./dev.js")],
    init: [
      "Create the keys and directories of a cluster on one machine",
      () => import("./init.js"),
    ],
  },
  "The store": {
    put: ["Store a value", () => import("./store.js")],
    get: ["Print a value", () => import("./store.js")],
    del: ["Delete a key", () => import("./store.js")],
    incr: ["Add to a counter and print it", () => import("./store.js")],
    list: ["List keys in byte order", () => import("./list.js")],
    txn: ["Compare, then read and write, in one atomic step", () => import("./txn.js")],
    verify: ["Check a receipt offline and print what it proves", () => import("./verify.js")],
  },
  "Running a cluster": {
    status: ["Show what each replica says of itself", () => import("./status.js")],
    keygen: ["Make a client key", () => import("./keygen.js")],
    access: ["Add, revoke and list client keys", () => import("./access.js")],
    replica: ["Run one replica in the foreground", () => import("./replica.js")],
    signer: ["Run a replica's signer as its own process", () => import("./signer.js")],
    ceremony: ["Make a cluster's keys together, with no dealer", () => import("./ceremony.js")],
    manifests: ["Print Kubernetes manifests for a cluster", () => import("./manifests.js")],
  },
  Recovery: {
    backup: ["Copy a certified snapshot out of a replica", () => import("./backup.js")],
    restore: ["Check a backup, or seed a replica from it", () => import("./restore.js")],
    rejoin: [
      "Rebuild a replica's lost or damaged data from its peers",
      () => import("./rejoin.js"),
    ],
  },
  Measuring: {
    bench: ["Measure throughput, latency, CPU and memory under load", () => import("./bench.js")],
    sim: ["Run a cluster in a simulator, with faults drawn from seeds", () => import("./sim.js")],
    lab: ["Simulate the paper's experiments, or a cluster of your own", () => import("./lab.js")],
  },
};

/** Only the modules of `wanted` commands are loaded, so that start-up stays quick. */
export async function createProgram(wanted: (name: string) => boolean): Promise<Command> {
  const manifest = readFileSync(new URL("../../package.json", import.meta.url), "utf8");
  const program = new Command("destiny")
    .description("A Byzantine-fault-tolerant store whose answers carry verifiable receipts")
    .version((JSON.parse(manifest) as { version: string }).version)
    .exitOverride()
    .showHelpAfterError("Add --help to see the usage and an example.");
  for (const [heading, commands] of Object.entries(COMMANDS)) {
    program.commandsGroup(`${heading}:`);
    for (const [name, [summary, load]] of Object.entries(commands)) {
      const command = program.command(name).summary(summary).description(summary);
      if (wanted(name)) (await load()).define(command);
    }
  }
  program.commandsGroup("Help:").helpCommand(true);
  return examples(program, "destiny dev", "destiny put colour green");
}
