import type { Command } from "commander";
import { type ClusterStatus, readStatus, STATUS_TIMEOUT_MS } from "../../client/status.js";
import { verdictOf } from "../../diagnosis/problems.js";
import { loadClientKey } from "../../files/client-key.js";
import { loadCluster } from "../../files/json.js";
import { printable } from "../../formats/printable.js";
import { createCredentials } from "../../net/client-link.js";
import { clusterPath, keyPath } from "../client-files.js";
import { type ClientFlags, clientFlags, examples } from "../flags.js";
import { jsonLine, print, table } from "../output.js";

const DIGEST_DIGITS = 16;

function describe(status: ClusterStatus): string[] {
  const { protocol, cluster, quorum, primary, replicas, problems } = status;
  const voting = replicas.filter((replica) => replica.voting).length;
  const rows = replicas.map((replica) => [
    String(replica.id),
    printable(replica.name),
    replica.address,
    replica.state,
    replica.voting ? "yes" : replica.state === "refused" ? "?" : "no",
    String(replica.height ?? "-"),
    replica.digest?.slice(0, DIGEST_DIGITS) ?? "-",
    replica.id === primary ? "primary" : "",
  ]);
  const refused = replicas.filter(({ state }) => state === "refused").length;
  const votes = refused > 0 ? "are known to vote" : "vote";
  return [
    `Cluster ${cluster}`,
    `${protocol}: ${voting} of ${replicas.length} replicas ${votes}, and it takes ${quorum} to commit.`,
    verdictOf(status),
    "",
    table([["ID", "NAME", "ADDRESS", "STATE", "VOTING", "HEIGHT", "DIGEST", ""], ...rows]),
    ...replicas.flatMap(({ error }) => (error === null ? [] : printable(error))),
    ...problems.flatMap(({ cause, message, remedy }) => [
      "",
      `${cause}: ${message}`,
      `  ${remedy}`,
    ]),
  ];
}

function why({ replicas, problems }: ClusterStatus): string {
  if (problems.some(({ cause }) => cause === "key-refused")) {
    return " this key, because it is unknown or revoked. The cluster itself may be well";
  }
  const hint = replicas.every(({ state }) => state === "down")
    ? '. If none is running, "destiny dev" starts a local cluster'
    : "";
  return `; each one's error says why${hint}`;
}

async function run(flags: ClientFlags & { readonly check?: boolean }): Promise<void> {
  const cluster = loadCluster(clusterPath(flags));
  const credentials = createCredentials(loadClientKey(keyPath(flags)).seed);
  const status = await readStatus(cluster, credentials, flags.timeout * 1000);
  print(...(flags.json ? [jsonLine(status)] : describe(status)));
  if (!status.replicas.some(({ up }) => up)) throw new Error(`No replica answered${why(status)}`);
  if (flags.check && !status.canProve) throw new Error(verdictOf(status));
}

export function define(command: Command): void {
  clientFlags(command, STATUS_TIMEOUT_MS / 1000)
    .option("--check", "exit with 1 unless the cluster can commit and prove")
    .action(run);
  examples(command, "destiny status", "destiny status --json", "destiny status --check");
}
