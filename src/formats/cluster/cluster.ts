/** The cluster file: everything public about a cluster. Runs in a browser. */
import { bytesToHex } from "@noble/hashes/utils.js";
import * as z from "zod/mini";
import { GROUP_KEYS, type PerGroupKey, type ReplicaKeys } from "../keys.js";
import { REPLICAS_MAX } from "../limits.js";
import { PROTOCOL_NAMES, thresholdsOf, usesSigner } from "../protocols.js";
import type { Domain } from "../signed-bytes.js";
import { type Address, addressField, formatAddress } from "./address.js";
import { type ClusterConfiguration, type ClusterVersion, NEWEST_VERSION } from "./configuration.js";
import {
  asClaimed,
  ConfigError,
  hexField,
  nameField,
  parseFormat,
  timeField,
  wholeField,
} from "./fields.js";
import { fingerprintOf, summaryOf } from "./fingerprint.js";
import { conflictIn, rulesSchema } from "./settings.js";

export interface Member extends ReplicaKeys {
  readonly name: string;
  /** Where peers and clients reach it. */
  readonly address: Address;
}

export interface ClusterFields extends ClusterConfiguration {
  /** By replica id. */
  readonly replicas: readonly Member[];
}

/** Plain data, which can be posted to a worker thread. */
export interface Cluster extends ClusterFields {
  /** The hash of all that affects execution, in hexadecimal. */
  readonly fingerprint: string;
  readonly domain: Domain;
}

const FORMAT = { format: "destiny-cluster", version: NEWEST_VERSION };
const FOUNDING_CLIENTS_MAX = 1024;

/** An object with one `field` for each threshold key. */
export function perGroupKey<T>(field: z.ZodMiniType<T>): z.ZodMiniType<PerGroupKey<T>> {
  const optional = z.optional(field);
  return z.strictObject({ execution: field, trusted: optional, fast: optional, slow: optional });
}

const memberSchema = z.strictObject({
  name: nameField,
  address: addressField,
  identityKey: hexField(32),
  signerKey: z.optional(hexField(32)),
  publicShares: perGroupKey(hexField(48)),
});

const clientSchema = z.strictObject({
  name: nameField,
  role: z.enum(["reader", "writer", "admin"]),
  key: hexField(32),
});

const APP_NAME = 'a name of 1 to 64 letters, digits, ".", "_" or "-"';

/** What version 2 adds. */
const laterFields = {
  previous: z.optional(hexField(32)),
  created: z.optional(timeField),
  app: z.optional(
    z.strictObject({
      name: z.string(APP_NAME).check(z.regex(/^[\w.-]{1,64}$/, APP_NAME)),
      version: wholeField(0, 2 ** 32 - 1),
      hash: z.optional(hexField(32)),
    }),
  ),
};

const clusterSchema = z.strictObject({
  protocol: z.enum(PROTOCOL_NAMES),
  epoch: z.literal(0, "0"),
  rules: rulesSchema,
  groupKeys: perGroupKey(hexField(48)),
  replicas: z.array(memberSchema).check(z.maxLength(REPLICAS_MAX)),
  clients: z.array(clientSchema).check(z.minLength(1), z.maxLength(FOUNDING_CLIENTS_MAX)),
  ...laterFields,
});

/** Names the first entry of `list` whose `field` repeats an earlier one. */
function repeatIn(list: string, field: string, values: readonly unknown[]): string | undefined {
  const texts = values.map((value) => (value instanceof Uint8Array ? bytesToHex(value) : value));
  const at = texts.findIndex((text, i) => text !== undefined && texts.indexOf(text) < i);
  if (at < 0) return undefined;
  const first = texts.indexOf(texts[at]);
  return `${list}[${at}].${field}: expected one of its own, found that of ${list}[${first}]`;
}

function* problemsIn(fields: ClusterFields): Generator<string | undefined> {
  const { protocol, replicas, clients, rules } = fields;
  for (const name of Object.keys(laterFields) as (keyof typeof laterFields)[]) {
    if (fields.version === 1 && fields[name] !== undefined) {
      yield `${name} is not a field of version 1. To get version 2, restore a backup into a new cluster.`;
    }
  }
  yield conflictIn(protocol, replicas.length, rules);
  const presence = (field: string, value: unknown, needed: boolean): string | undefined => {
    if (needed === (value !== undefined)) return undefined;
    return needed
      ? `${field} is missing: protocol ${protocol} needs it. Keys are made for one protocol.`
      : `${field} is not a key of protocol ${protocol}. Keys are made for one protocol.`;
  };
  const thresholds = thresholdsOf(protocol, replicas.length);
  for (const key of GROUP_KEYS) {
    yield presence(`groupKeys.${key}`, fields.groupKeys[key], key in thresholds);
    for (const [id, { publicShares }] of replicas.entries()) {
      yield presence(`replicas[${id}].publicShares.${key}`, publicShares[key], key in thresholds);
    }
  }
  for (const [id, { signerKey }] of replicas.entries()) {
    yield presence(`replicas[${id}].signerKey`, signerKey, usesSigner(protocol));
  }
  for (const field of ["identityKey", "signerKey"] as const) {
    yield repeatIn(
      "replicas",
      field,
      replicas.map((replica) => replica[field]),
    );
  }
  yield repeatIn(
    "clients",
    "key",
    clients.map(({ key }) => key),
  );
}

/** Checks that the fields agree with each other, and adds the fingerprint. */
export function makeCluster(fields: ClusterFields, source: string): Cluster {
  for (const problem of problemsIn(fields)) {
    if (problem !== undefined) throw new ConfigError(`${source}: ${problem}`);
  }
  const cluster = fingerprintOf(summaryOf(fields));
  const domain = { cluster, epoch: fields.epoch };
  return { ...fields, fingerprint: bytesToHex(cluster), domain };
}

/** Takes the file's parsed JSON, or a `Cluster`. `source` names it in errors. */
export function parseCluster(json: unknown, source = "cluster"): Cluster {
  if ((json as Partial<Cluster> | null)?.domain?.cluster instanceof Uint8Array) {
    return makeCluster(json as Cluster, source);
  }
  const format = asClaimed(FORMAT, json);
  const fields = parseFormat(format, clusterSchema, json, source);
  return makeCluster({ ...fields, version: format.version as ClusterVersion }, source);
}

/** `value` with every byte string in hexadecimal and every absent field left out. */
export function toJson(value: unknown): unknown {
  if (value instanceof Uint8Array) return bytesToHex(value);
  if (Array.isArray(value)) return value.map(toJson);
  if (typeof value !== "object" || value === null) return value;
  const present = Object.entries(value).filter(([, field]) => field !== undefined);
  return Object.fromEntries(present.map(([name, field]) => [name, toJson(field)]));
}

/** The JSON that `parseCluster` reads. */
export function clusterToJson(cluster: ClusterFields): unknown {
  const { version, protocol, epoch, previous, created, app, rules, groupKeys } = cluster;
  const replicas = cluster.replicas.map(({ name, address, ...keys }) => ({
    name,
    address: formatAddress(address),
    ...keys,
  }));
  const clients = cluster.clients.map(({ name, role, key }) => ({ name, role, key }));
  const heading = { ...FORMAT, version, protocol, epoch, previous, created, app };
  return toJson({ ...heading, rules, groupKeys, replicas, clients });
}
