import type { Command } from "commander";
import { type ClusterStatus, readStatus, STATUS_TIMEOUT_MS } from "../../client/status.js";
import { loadClientKey } from "../../files/client-key.js";
import { loadCluster } from "../../files/json.js";
import { createCredentials } from "../../net/client-link.js";
import { clusterPath, keyPath } from "../client-files.js";
import { type ClientFlags, clientFlags, examples } from "../flags.js";
import { jsonLine, print, printable, table } from "../output.js";

const DIGEST_DIGITS = 16;

function describe({ protocol, cluster, quorum, primary, replicas }: ClusterStatus): string[] {
  const voting = replicas.filter((replica) => replica.voting).length;
  const rows = replicas.map((replica) => [
    String(replica.id),
    printable(replica.name),
    replica.address,
    replica.up ? "up" : "down",
    replica.voting ? "yes" : "no",
    String(replica.height ?? "-"),
    replica.digest?.slice(0, DIGEST_DIGITS) ?? "-",
    replica.id === primary ? "primary" : "",
  ]);
  return [
    `Cluster ${cluster}`,
    `${protocol}: ${voting} of ${replicas.length} replicas vote, and it takes ${quorum} to commit.`,
    "",
    table([["ID", "NAME", "ADDRESS", "STATE", "VOTING", "HEIGHT", "DIGEST", ""], ...rows]),
    ...replicas.flatMap(({ error }) => error ?? []),
  ];
}

async function run(flags: ClientFlags): Promise<void> {
  const cluster = loadCluster(clusterPath(flags));
  const credentials = createCredentials(loadClientKey(keyPath(flags)).seed);
  const status = await readStatus(cluster, credentials, flags.timeout * 1000);
  print(...(flags.json ? [jsonLine(status)] : describe(status)));
  if (status.replicas.some(({ up }) => up)) return;
  throw new Error(
    'No replica answered; each one\'s error says why. If none is running, "destiny dev" starts a local cluster',
  );
}

export function define(command: Command): void {
  clientFlags(command, STATUS_TIMEOUT_MS / 1000).action(run);
  examples(command, "destiny status", "destiny status --json");
}
