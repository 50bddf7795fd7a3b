import { type Command, Option } from "commander";
import { widenHeap } from "../../host/heap.js";
import { loadAndStartReplica } from "../../host/load.js";
import { LOG_LEVELS, type LogLevel } from "../../host/log.js";
import { appOption, examples } from "../flags.js";
import { loadApp } from "../load-app.js";
import { stopRequest } from "../signals.js";

/** An application may have left a timer or socket that would keep a stopped replica's process up. */
const EXIT_MS = 1000;

interface Flags {
  readonly dir: string;
  readonly app?: string;
  readonly logLevel: LogLevel;
}

async function run({ dir, app, logLevel }: Flags): Promise<void> {
  widenHeap();
  const asked = stopRequest();
  try {
    const replica = await loadAndStartReplica({ dir, app: await loadApp(app), logLevel });
    void asked.then(() => replica.close());
    // The callback takes the error if the parent has just gone.
    process.send?.({ kind: "ready" }, () => {});
    await replica.closed;
  } finally {
    process.channel?.unref();
    setTimeout(() => process.exit(), EXIT_MS).unref();
  }
}

export function define(command: Command): void {
  examples(
    command,
    "destiny replica --dir .destiny/replica-0",
    "destiny replica --dir /var/lib/destiny --app ledger.js",
  )
    .requiredOption("--dir <dir>", "the replica's directory, which holds replica.json")
    .addOption(appOption())
    .addOption(
      new Option("--log-level <level>", "what to log, as JSON lines on standard output")
        .choices(LOG_LEVELS)
        .default("info"),
    )
    .action(run);
}
