/** The list of commands. */
import { readFileSync } from "node:fs";
import type { Command } from "commander";
import { fail, USAGE_ADVICE, UsageError, watchOutput } from "./exit.js";
import { examples } from "./flags.js";
import { argumentsAreUtf8 } from "./input.js";
import { checkPaths, StrictCommand } from "./strict-command.js";

/** A command's module gives it flags, an example and an action. */
type Module = Promise<{ define(command: Command): void }>;

/** By their headings in the help. */
const COMMANDS: Record<string, Record<string, [summary: string, load: () => Module]>> = {
  "A cluster on one machine": {
    dev: ["Run a local cluster, creating it if there is none", () => import("./commands/dev.js")],
    init: [
      "Create the keys and directories of a cluster on one machine",
      () => import("./commands/init.js"),
    ],
  },
  "The store": {
    put: ["Store a value", () => import("./commands/store.js")],
    get: ["Print a value", () => import("./commands/store.js")],
    del: ["Delete a key", () => import("./commands/store.js")],
    incr: ["Add to a counter and print it", () => import("./commands/store.js")],
    list: ["List keys in byte order", () => import("./commands/list.js")],
    txn: ["Compare, then read and write, in one atomic step", () => import("./commands/txn.js")],
    verify: [
      "Check a receipt offline and print what it proves",
      () => import("./commands/verify.js"),
    ],
  },
  Applications: {
    app: ["Pack an application into one file", () => import("./commands/app.js")],
  },
  "Running a cluster": {
    status: ["Show what each replica says of itself", () => import("./commands/status.js")],
    primary: ["Make another replica the primary", () => import("./commands/primary.js")],
    keygen: ["Make a client key", () => import("./commands/keygen.js")],
    access: ["Add, revoke and list client keys", () => import("./commands/access.js")],
    replica: ["Run one replica in the foreground", () => import("./commands/replica.js")],
    signer: ["Run a replica's signer as its own process", () => import("./commands/signer.js")],
    ceremony: [
      "Make a cluster's keys together, with no dealer",
      () => import("./commands/ceremony.js"),
    ],
    manifests: [
      "Print Kubernetes manifests for a cluster",
      () => import("./commands/manifests.js"),
    ],
  },
  Recovery: {
    backup: ["Copy a certified snapshot out of a replica", () => import("./commands/backup.js")],
    restore: ["Check a backup, or seed a replica from it", () => import("./commands/restore.js")],
    rejoin: [
      "Rebuild a replica's lost or damaged data from its peers",
      () => import("./commands/rejoin.js"),
    ],
    export: [
      "Print the rows of a backup or of a stopped replica",
      () => import("./commands/export.js"),
    ],
  },
  Measuring: {
    bench: [
      "Measure throughput, latency, CPU and memory under load",
      () => import("./commands/bench.js"),
    ],
    sim: [
      "Run a cluster in a simulator, with faults drawn from seeds",
      () => import("./commands/sim.js"),
    ],
    lab: [
      "Simulate the paper's experiments, or a cluster of your own",
      () => import("./commands/lab.js"),
    ],
  },
};

/** Only the modules of `wanted` commands are loaded, so that start-up stays quick. */
export async function createProgram(wanted: (name: string) => boolean): Promise<Command> {
  const manifest = readFileSync(new URL("../../package.json", import.meta.url), "utf8");
  const program = new StrictCommand("destiny")
    .description("A Byzantine-fault-tolerant store whose answers carry verifiable receipts")
    .version((JSON.parse(manifest) as { version: string }).version)
    .exitOverride()
    .showHelpAfterError(USAGE_ADVICE)
    .hook("preAction", (_, command) => checkPaths(command));
  for (const [heading, commands] of Object.entries(COMMANDS)) {
    program.commandsGroup(`${heading}:`);
    for (const [name, [summary, load]] of Object.entries(commands)) {
      const command = program.command(name).summary(summary).description(summary);
      if (wanted(name)) (await load()).define(command);
    }
  }
  program.commandsGroup("Help:").helpCommand(true);
  // Otherwise a value that begins with -V would print the version. Set last, so that none inherits it.
  program.enablePositionalOptions();
  return examples(program, "destiny dev", "destiny put colour green");
}

/** Runs the command that this process was started for, and sets its exit code. */
export async function runProgram(): Promise<void> {
  watchOutput();
  // Shells and containers commonly empty a variable to unset it.
  if (process.env["DESTINY_DIR"] === "") delete process.env["DESTINY_DIR"];
  try {
    if (argumentsAreUtf8() === false) {
      throw new UsageError(
        'An argument is not valid UTF-8. Give a binary value on standard input, as "put KEY -", ' +
          'and a binary key with --quoted, as {"base64":"..."}',
      );
    }
    const wanted = process.argv.slice(2).find((word) => word !== "help" && word !== "--");
    const program = await createProgram((name) => name === wanted);
    await program.parseAsync();
  } catch (error) {
    fail(error);
  }
}
