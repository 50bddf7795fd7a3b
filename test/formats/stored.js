// Copies of the stored samples. A name is a folder of test/fixtures, such as "v1/destiny".
import fs from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { issuerOf } from "../../dist/cli/commands/backup.js";
import { loadCluster } from "../../dist/files/json.js";
import { openBackup } from "../../dist/host/storage/backup.js";
import { editJson } from "../support/cluster.js";
import { scratch } from "../support/keys.js";
import { freePorts, LOOPBACK } from "../support/net.js";

const FIXTURES = fileURLToPath(new URL("../fixtures", import.meta.url));
export const readJson = (file) => JSON.parse(fs.readFileSync(file, "utf8"));
export const text = (bytes) => bytes && Buffer.from(bytes).toString();

/** A copy of one fixture folder, as the function that gives a path in it. */
export function copyOf(t, name) {
  const dir = scratch(t);
  fs.cpSync(join(FIXTURES, name), dir, { recursive: true });
  return (...parts) => join(dir, ...parts);
}

/** A copy of a cluster, moved to free ports. */
export async function clusterCopy(t, name) {
  const path = copyOf(t, name);
  const { length } = readJson(path("cluster.json")).replicas;
  const basePort = await freePorts(2 * length);
  const address = (offset) => `${LOOPBACK}:${basePort + offset}`;
  const dirs = Array.from({ length }, (_, id) => path(`replica-${id}`));
  dirs.forEach((dir, id) => {
    editJson(path("cluster.json"), ({ replicas }) => (replicas[id].address = address(2 * id)));
    const ports = { listen: address(2 * id), statusListen: address(2 * id + 1) };
    editJson(join(dir, "replica.json"), (json) => Object.assign(json, ports));
  });
  return { path, dirs };
}

export const backupIn = (path) =>
  openBackup(path("backup"), issuerOf(loadCluster(path("cluster.json"))));
