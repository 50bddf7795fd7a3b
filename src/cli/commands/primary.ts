import type { Command } from "commander";
import { movePrimary } from "../../client/move-primary.js";
import { loadClientKey } from "../../files/client-key.js";
import { loadCluster } from "../../files/json.js";
import { REPLICAS_MAX } from "../../formats/limits.js";
import { createCredentials } from "../../net/client-link.js";
import { clusterPath, keyPath } from "../client-files.js";
import { type ClientFlags, clientFlags, examples, wholeNumber } from "../flags.js";
import { jsonLine, print } from "../output.js";

/** Enough for a view change on far links, and for a replica that is starting. */
const TIMEOUT_SECONDS = 20;

async function run(id: number, flags: ClientFlags): Promise<void> {
  const cluster = loadCluster(clusterPath(flags));
  const { length } = cluster.replicas;
  if (id >= length)
    throw new Error(`There is no replica ${id}. Give an id from 0 to ${length - 1}`);
  const credentials = createCredentials(loadClientKey(keyPath(flags)).seed);
  await movePrimary(cluster, credentials, id, flags.timeout * 1000);
  print(flags.json ? jsonLine({ primary: id }) : `Replica ${id} is the primary.`);
}

export function define(command: Command): void {
  command.argument("<id>", "the replica that should lead", wholeNumber(0, REPLICAS_MAX));
  clientFlags(command, TIMEOUT_SECONDS).action(run);
  examples(command, "destiny primary 2");
}
