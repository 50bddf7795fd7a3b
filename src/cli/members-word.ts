/** What export and backup have in common when they read one stopped replica. */
import type { Cluster } from "../formats/cluster/cluster.js";
import { readStoppedReplica, type StoppedReplica } from "../host/storage/stopped-replica.js";
import type { Shortfall } from "../host/storage/stopped-state.js";
import { loadApp } from "./load-app.js";
import { notify, printable } from "./output.js";

export const MEMBERS_WORD = "One member's word, which no other replica has signed";

export function counted(count: number, thing: string): string {
  return `${count} ${thing}${count === 1 ? "" : "s"}`;
}

export function describeShortfall(shortfall: Shortfall, application: string): string {
  if (shortfall.cause === "no-cluster") {
    return (
      "The log was not read, for want of the cluster file. If the replica was killed, its last " +
      "blocks are only there. Give --cluster to include them."
    );
  }
  const lack = `The state lacks the last ${counted(shortfall.blocks, "block")} of the log`;
  switch (shortfall.cause) {
    case "upgrade":
      return `${lack}, which the replica was not yet free to run. Another replica may have them.`;
    case "differs":
      return (
        `${lack}, since the first now comes out otherwise than when the replica ran it. The ` +
        "application is not deterministic, or is not the code that ran it."
      );
    case "no-code": {
      const { code } = shortfall;
      const version = code ? ` version ${code.version}` : "";
      const pack = code?.pack ? `, pack ${printable(code.pack)}` : "";
      return (
        `${lack}. To include them, give --app the code that the replica ran ` +
        `("${printable(application)}"${version}${pack}), or start it and stop it with SIGTERM.`
      );
    }
  }
}

interface Source {
  readonly dataDir: string;
  readonly cluster: Cluster | undefined;
  /** The module that `--app` names. */
  readonly app: string | undefined;
}

export async function withStoppedReplica<T>(
  { dataDir, cluster, app: module }: Source,
  signal: AbortSignal,
  use: (replica: StoppedReplica) => Promise<T>,
): Promise<T> {
  const app = await loadApp(module);
  return readStoppedReplica(dataDir, { cluster, app, signal }, (replica) => {
    const { application, replayed, rejoining } = replica;
    if (module !== undefined && app.name !== application) {
      throw new Error(
        `${dataDir} holds the state of application "${printable(application)}", but ${module} ` +
          `is "${app.name}". Give --app the one that the replica ran.`,
      );
    }
    if (replayed > 0) notify(`Took the last ${counted(replayed, "block")} from the log.`);
    if (rejoining) notify("warning: This replica had not yet caught up after a rejoin.");
    return use(replica);
  });
}
