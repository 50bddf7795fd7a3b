import type { Command } from "commander";
import { loadReplicaSettings } from "../../host/directories/replica-dir.js";
import { Log } from "../../host/log.js";
import { startSignerServer } from "../../host/signer/server.js";
import { examples } from "../flags.js";
import { stopRequest } from "../signals.js";

async function run({ dir }: { dir: string }): Promise<void> {
  const replica = loadReplicaSettings(dir);
  const log = new Log({ signer: replica.id }, "info");
  let stop: (error?: Error) => void = () => undefined;
  const stopped = new Promise<Error | undefined>((resolve) => (stop = resolve));
  void stopRequest().then(() => stop());
  process.channel?.unref();
  const server = await startSignerServer(replica, {
    onFailure: stop,
    onWarning: (message, cause) => log.limited("warn", message, "", { cause }),
  });
  log.write("info", "signer started", { socket: server.socketPath });
  const failure = await stopped;
  await server.close();
  if (failure) throw failure;
  log.write("info", "signer stopped");
}

export function define(command: Command): void {
  command
    .description(
      "Run a replica's signer (ThreshSign) in the foreground, on the Unix socket named by " +
        '"signerSocket" in its replica.json. The replica then never reads the vote share.',
    )
    .requiredOption("--dir <dir>", "the replica's directory")
    .action(run);
  examples(command, "destiny signer --dir replica");
}
