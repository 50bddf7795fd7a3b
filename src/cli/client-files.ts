/** Finds the cluster file and the key that a command's flags name. */
import { existsSync } from "node:fs";
import { join } from "node:path";
import type { ClientFlags } from "./flags.js";

export function clusterPath({ dir, cluster }: Pick<ClientFlags, "dir" | "cluster">): string {
  const path = cluster ?? join(dir, "cluster.json");
  if (cluster !== undefined || existsSync(path)) return path;
  throw new Error(
    `There is no cluster file at ${path}. Start a local cluster with "destiny dev", ` +
      `or name one with --dir or --cluster`,
  );
}

export function keyPath({ dir, key }: Pick<ClientFlags, "dir" | "key">): string {
  const path = key ?? join(dir, "client.key");
  if (key !== undefined || existsSync(path)) return path;
  throw new Error(`There is no client key at ${path}. Name yours with --key`);
}
