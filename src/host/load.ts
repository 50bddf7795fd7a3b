import type { Replica, ReplicaOptions } from "./api.js";

/**
 * Loads the replica's code and starts it. Node opens all the modules of one level of imports at
 * once, so they are loaded in parts: together they would exceed a low limit on descriptors.
 */
export async function loadAndStartReplica(options: ReplicaOptions): Promise<Replica> {
  await import("./directories/replica-dir.js");
  await import("./storage/storage.js");
  await import("../net/transport.js");
  await import("../core/member.js");
  return (await import("./replica.js")).startReplica(options);
}
