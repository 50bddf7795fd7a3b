/** Creates a whole cluster on one machine, which therefore sees every secret. */
import { existsSync, mkdirSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import * as z from "zod/mini";
import type { Tuning } from "../../core/config.js";
import { dealKeys } from "../../crypto/deal.js";
import { createClientKey, makeClientKey } from "../../files/client-key.js";
import { createJsonFile, fileError } from "../../files/json.js";
import { defined } from "../../formats/assert.js";
import { PORT_MAX } from "../../formats/cluster/address.js";
import { type Cluster, clusterToJson, makeCluster } from "../../formats/cluster/cluster.js";
import {
  type ClusterVersion,
  DEFAULT_RULES,
  NEWEST_VERSION,
  type Rules,
} from "../../formats/cluster/configuration.js";
import { ConfigError, parseFields, quote } from "../../formats/cluster/fields.js";
import { checkProtocol, conflictIn, rulesSchema } from "../../formats/cluster/settings.js";
import { replicasMin } from "../../formats/protocols.js";
import { fillReplicaDir } from "./new-replica.js";
import { fillDirectory } from "./staging.js";
import { tuningSchema } from "./tuning.js";

export const DEFAULT_BASE_PORT = 7400;
const LOOPBACK = "127.0.0.1";

export interface InitOptions {
  readonly dir: string;
  /** By default, the fewest that survive one fault. */
  readonly replicas?: number | undefined;
  readonly protocol?: string | undefined;
  /** Replica i takes `basePort + 2i` and the port after it. */
  readonly basePort?: number | undefined;
  /** By default the newest. Tests make older ones. */
  readonly version?: ClusterVersion | undefined;
  readonly rules?: Partial<Rules> | undefined;
  readonly tuning?: Partial<Tuning> | undefined;
  /** Gives up, with the signal's reason, unless the cluster is complete by then. */
  readonly signal?: AbortSignal | undefined;
}

export interface NewCluster {
  readonly cluster: Cluster;
  readonly clusterFile: string;
  /** An admin's key. */
  readonly clientKeyFile: string;
  readonly replicaDirs: readonly string[];
}

const settingsSchema = z.object({ rules: rulesSchema, tuning: z.optional(tuningSchema) });

function checkVacant(dir: string): void {
  const names = existsSync(dir) ? readdirSync(dir).sort() : [];
  const found = names.find((name) => /^(cluster\.json|client\.key|replica-\d+)$/i.test(name));
  if (found === undefined) return;
  throw new ConfigError(
    `${join(dir, found)} already exists, and init never overwrites. ` +
      `Choose another directory, or delete this one if you no longer need its keys and data.`,
  );
}

/** Throws `ConfigError`, and then leaves none of its files behind. */
export async function initCluster(options: InitOptions): Promise<NewCluster> {
  const { dir, signal, basePort = DEFAULT_BASE_PORT, version = NEWEST_VERSION } = options;
  const protocol = checkProtocol(options.protocol ?? "destiny");
  const count = options.replicas ?? replicasMin(protocol);
  const asked = { rules: { ...DEFAULT_RULES, ...options.rules }, tuning: options.tuning };
  const { rules, tuning } = parseFields(settingsSchema, asked, "init");
  const conflict = conflictIn(protocol, count, rules);
  if (conflict !== undefined) throw new ConfigError(conflict);
  const basePortMax = PORT_MAX + 1 - 2 * count;
  if (!Number.isInteger(basePort) || basePort < 1 || basePort > basePortMax) {
    throw new ConfigError(
      `${count} replicas need a base port from 1 to ${basePortMax}, not ${quote(basePort)}`,
    );
  }

  const { publicKeys, secrets } = dealKeys(protocol, count);
  const admin = makeClientKey();
  const replicas = publicKeys.replicas.map((keys, id) => ({
    name: `replica-${id}`,
    address: { host: LOOPBACK, port: basePort + 2 * id },
    ...keys,
  }));
  const clients = [{ name: "admin", role: "admin", key: admin.publicKey } as const];
  const created = version === 1 ? undefined : new Date().toISOString();
  const fields = { ...publicKeys, version, created, protocol, epoch: 0, rules, replicas, clients };
  const cluster = makeCluster(fields, "init");
  const names = replicas.map(({ name }) => name);

  async function fill(aside: string): Promise<string[]> {
    for (const [id, { name, address }] of replicas.entries()) {
      const replicaDir = join(aside, name);
      mkdirSync(replicaDir);
      const { replica, signer } = defined(secrets[id], "a replica's secrets");
      const statusListen = { host: LOOPBACK, port: address.port + 1 };
      const settings = { id, cluster, listen: address, statusListen, tuning };
      fillReplicaDir(replicaDir, { ...settings, secrets: replica }, signer);
      await nextTurn();
      signal?.throwIfAborted();
    }
    createClientKey(join(aside, "client.key"), admin);
    createJsonFile(join(aside, "cluster.json"), clusterToJson(cluster));
    checkVacant(dir);
    // The cluster file is last, so that a directory with one is complete.
    return [...names, "client.key", "cluster.json"];
  }

  try {
    checkVacant(dir);
    await fillDirectory(dir, fill);
  } catch (error) {
    signal?.throwIfAborted();
    throw fileError("create", dir, error);
  }
  return {
    cluster,
    clusterFile: join(dir, "cluster.json"),
    clientKeyFile: join(dir, "client.key"),
    replicaDirs: names.map((name) => join(dir, name)),
  };
}
