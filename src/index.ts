/**
 * `destiny-bft`: everything in `destiny-bft/client` and `destiny-bft/app`, the key-value store's
 * application, and a replica to embed.
 */
import { warnOfUnknownOptions } from "./formats/options.js";
import type { Replica, ReplicaOptions } from "./host/api.js";

export * from "./app.js";
export { kvApp } from "./apps/kv/app.js";
export * from "./client.js";
export type { Replica, ReplicaOptions };

/**
 * Runs a replica in this process, as `destiny replica` does. Resolves once it has read its data and
 * is listening; it needs no peer for that. The first call loads the replica's code.
 */
export async function startReplica(options: ReplicaOptions): Promise<Replica> {
  warnOfUnknownOptions("startReplica", options, ["app", "dir", "logLevel", "lookup"]);
  // Read before the wait, since the caller may change the object for its next replica.
  const { app, dir, logLevel, lookup } = options;
  const host = await import("./host/load.js");
  return host.loadAndStartReplica({ app, dir, logLevel, lookup });
}
