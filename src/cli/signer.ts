import type { Command } from "commander";
import { pino } from "pino";
import { loadReplicaSettings } from "../cluster/replica-dir.js";
import { startSignerServer } from "../signer/server.js";
import { examples } from "./flags.js";

async function run({ dir }: { dir: string }): Promise<void> {
  const replica = loadReplicaSettings(dir);
  const log = pino({ base: { signer: replica.id } }, process.stdout);
  let stop: (error?: Error) => void = () => undefined;
  const stopped = new Promise<Error | undefined>((resolve) => (stop = resolve));
  // "disconnect" comes when a parent that holds an IPC channel goes away, however it died.
  for (const event of ["SIGINT", "SIGTERM", "disconnect"]) process.once(event, () => stop());
  process.channel?.unref();
  if (process.send && !process.connected) stop();
  const server = await startSignerServer(replica, {
    onFailure: stop,
    onWarning: (message, cause) => log.warn({ cause }, message),
  });
  log.info({ socket: server.socketPath }, "signer is listening");
  const failure = await stopped;
  await server.close();
  if (failure) throw failure;
  log.info("signer stopped");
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
