/** A replica's directory: replica.json, which its operator edits, and replica.key, its secrets. */
import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import * as z from "zod/mini";
import { DEFAULT_TUNING, type Tuning } from "../../core/config.js";
import { blsPublicKey } from "../../crypto/bls.js";
import { ed25519Key } from "../../crypto/ed25519.js";
import { createJsonFile, loadCluster, readJsonFile } from "../../files/json.js";
import { equalBytes } from "../../formats/bytes.js";
import { type Address, addressField, formatAddress } from "../../formats/cluster/address.js";
import type { Cluster } from "../../formats/cluster/cluster.js";
import { ConfigError, hexField, parseFormat, wholeField } from "../../formats/cluster/fields.js";
import { differences, type Summary, summaryOf } from "../../formats/cluster/fingerprint.js";
import type { ReplicaSecrets } from "../../formats/keys.js";
import { REPLICAS_MAX } from "../../formats/limits.js";
import { usesSigner } from "../../formats/protocols.js";
import { tuningSchema } from "./tuning.js";

/** What replica.json says, and the cluster that it belongs to. Paths are absolute. */
export interface ReplicaSettings {
  readonly dir: string;
  readonly id: number;
  readonly cluster: Cluster;
  readonly clusterFile: string;
  /** For peers and clients. */
  readonly listen: Address;
  /** For metrics, probes and the status page. */
  readonly statusListen: Address;
  readonly tuning: Tuning;
  /** Threads for signature work. Undefined lets the replica choose. */
  readonly threads: number | undefined;
  readonly dataDir: string;
  readonly signerDir: string;
  /** Where `destiny signer` listens. Without it, ThreshSign runs inside the replica. */
  readonly signerSocket: string | undefined;
}

export interface LoadedReplica extends ReplicaSettings {
  readonly secrets: ReplicaSecrets;
}

/** Inside the one directory that only the signer may write. */
export const DEFAULT_SIGNER_SOCKET = "signer/signer.sock";

const SETTINGS_FORMAT = { format: "destiny-replica", version: 1 };
const KEY_FORMAT = { format: "destiny-replica-key", version: 1 };

const pathField = z.optional(z.string("a path").check(z.minLength(1, "a path")));

const settingsSchema = z.strictObject({
  id: wholeField(0, REPLICAS_MAX - 1),
  cluster: pathField,
  listen: addressField,
  statusListen: addressField,
  signerSocket: pathField,
  threads: z.optional(wholeField(0, 64)),
  tuning: z.optional(tuningSchema),
});

/** In each secret file: whose it is, and the cluster that it was made for. */
export const ownerFields = {
  id: wholeField(0, REPLICAS_MAX - 1),
  cluster: z.record(z.string(), z.string()),
};

const shareField = z.optional(hexField(32));
const keySchema = z.strictObject({
  ...ownerFields,
  identity: hexField(32),
  shares: z.strictObject({ execution: hexField(32), fast: shareField, slow: shareField }),
});

function findClusterFile(dir: string): string {
  const places = [resolve(dir, "cluster.json"), resolve(dir, "..", "cluster.json")];
  const found = places.find((place) => existsSync(place));
  if (found !== undefined) return found;
  throw new ConfigError(
    `There is no cluster file at ${places.join(" or ")}. ` +
      `Copy it there, or give its path as "cluster" in ${join(dir, "replica.json")}.`,
  );
}

/** Reads no secret. */
export function loadReplicaSettings(dir: string): ReplicaSettings {
  const file = join(dir, "replica.json");
  if (!existsSync(file) && existsSync(join(dir, "replica-0"))) {
    throw new ConfigError(
      `${dir} holds a whole cluster. Name one replica: ${join(dir, "replica-0")}`,
    );
  }
  const fields = parseFormat(SETTINGS_FORMAT, settingsSchema, readJsonFile(file), file);
  const clusterFile = fields.cluster ? resolve(dir, fields.cluster) : findClusterFile(dir);
  const cluster = loadCluster(clusterFile);
  const { id, listen, statusListen, signerSocket } = fields;
  if (id >= cluster.replicas.length) {
    const last = cluster.replicas.length - 1;
    throw new ConfigError(`${file}: id: expected 0 to ${last} as in ${clusterFile}, found ${id}`);
  }
  if (signerSocket !== undefined && !usesSigner(cluster.protocol)) {
    throw new ConfigError(`${file}: signerSocket: ${cluster.protocol} has no signer. Remove it.`);
  }
  return {
    dir: resolve(dir),
    id,
    cluster,
    clusterFile,
    listen,
    statusListen,
    tuning: { ...DEFAULT_TUNING, ...fields.tuning },
    threads: fields.threads,
    dataDir: resolve(dir, "data"),
    signerDir: resolve(dir, "signer"),
    signerSocket: signerSocket && resolve(dir, signerSocket),
  };
}

/** Refuses a secret file that was made for another cluster or another replica. */
export function checkOwner(
  file: string,
  owner: { id: number; cluster: Summary },
  { dir, id, cluster, clusterFile }: ReplicaSettings,
): void {
  const summary = summaryOf(cluster);
  if (summary["groupKeys"] !== owner.cluster["groupKeys"]) {
    throw new ConfigError(
      `${file} belongs to another cluster than ${clusterFile}: groupKeys differs. ` +
        `Use the cluster file that was made with it.`,
    );
  }
  const changes = differences(summary, owner.cluster);
  if (changes.length > 0) {
    throw new ConfigError(
      `${clusterFile} has changed since ${file} was made: ${changes.join("; ")}. ` +
        `Restore it: only replicas' names and addresses may be edited.`,
    );
  }
  if (owner.id !== id) {
    throw new ConfigError(
      `${file} belongs to replica ${owner.id}, but ${join(dir, "replica.json")} has id ${id}`,
    );
  }
}

/** Refuses a secret whose public key is not the one in the cluster file. */
export function checkSecret(
  file: string,
  field: string,
  derived: Uint8Array | undefined,
  listed: Uint8Array | undefined,
): void {
  if (derived === listed || equalBytes(derived, listed)) return;
  throw new ConfigError(
    `${file}: ${field} does not match its public key in the cluster file. Restore the file.`,
  );
}

/** Reads and cross-checks everything but signer/ and data/. Throws `ConfigError`. */
export function loadReplica(dir: string): LoadedReplica {
  const settings = loadReplicaSettings(dir);
  const file = join(dir, "replica.key");
  const key = parseFormat(KEY_FORMAT, keySchema, readJsonFile(file), file, { secret: true });
  checkOwner(file, key, settings);
  const { identity, shares } = key;
  const member = settings.cluster.replicas[settings.id];
  checkSecret(file, "identity", ed25519Key(identity).publicKey, member?.identityKey);
  for (const name of ["execution", "fast", "slow"] as const) {
    const share = shares[name];
    checkSecret(file, `shares.${name}`, share && blsPublicKey(share), member?.publicShares[name]);
  }
  return { ...settings, secrets: { identity, shares } };
}

export interface NewReplica {
  readonly id: number;
  readonly cluster: Cluster;
  readonly secrets: ReplicaSecrets;
  readonly listen: Address;
  readonly statusListen: Address;
  readonly tuning?: Partial<Tuning> | undefined;
  /** Relative to the directory. */
  readonly signerSocket?: string | undefined;
}

export function createReplicaFiles(dir: string, replica: NewReplica): void {
  const { id, cluster, secrets, signerSocket, tuning = {} } = replica;
  const key = { ...KEY_FORMAT, id, ...secrets, cluster: summaryOf(cluster) };
  createJsonFile(join(dir, "replica.key"), key, { secret: true });
  createJsonFile(join(dir, "replica.json"), {
    ...SETTINGS_FORMAT,
    id,
    listen: formatAddress(replica.listen),
    statusListen: formatAddress(replica.statusListen),
    signerSocket,
    tuning,
  });
}
