/** One measurement: puts through the public client, and what each replica spent on them. */
import { cpus } from "node:os";
import { usableCores } from "../../files/cores.js";
import { KvClient } from "../../apps/kv/client.js";
import type { Client } from "../../client/api.js";
import { connect } from "../../client/connect.js";
import { DestinyError } from "../../client/errors.js";
import { loadClientKey, makeClientKey } from "../../files/client-key.js";
import { loadCluster } from "../../files/json.js";
import { listedSignersOf } from "../../formats/block-proof.js";
import { toHex } from "../../formats/bytes.js";
import type { ProofKind } from "../../formats/proof-kind.js";
import type { Address } from "../../formats/cluster/address.js";
import type { AnyReceipt } from "../../formats/receipt.js";
import { abortable, type LoadOptions, type LoadResult, runFill, runLoad } from "./load.js";
import { SinglePuts } from "./single-puts.js";
import { type Reading, readMetrics, type ReplicaUsage, usageBetween } from "./usage.js";
import { KEY_BYTES, Workload } from "./workload.js";

export interface Target {
  readonly clusterFile: string;
  readonly keyFile: string;
  /** Where each replica serves its metrics. */
  readonly statusAddresses: readonly Address[];
  readonly signal: AbortSignal;
  pid?(id: number): number | undefined;
}

type Shape = Pick<LoadOptions, "inFlight" | "warmUpSeconds" | "seconds" | "onProgress" | "onEdge">;

export interface Settings extends Shape {
  readonly clients: number;
  /** The clients share the first so many replicas. By default all. */
  readonly homes?: number | undefined;
  readonly valueBytes: number;
  /** Puts choose among this many keys. Without it, every key is new. */
  readonly keys?: number | undefined;
  /** Writes each of those keys before the warm-up. */
  readonly fill?: boolean | undefined;
  readonly timeoutMs?: number | undefined;
  /** By default "threshold". */
  readonly proof?: ProofKind | undefined;
}

export interface BenchResult extends LoadResult {
  readonly protocol: string;
  /** The kind that the clients got. */
  readonly proof: ProofKind;
  readonly clients: number;
  readonly inFlight: number;
  readonly keyBytes: number;
  readonly valueBytes: number;
  readonly keys: number | null;
  readonly warmUpSeconds: number;
  readonly replicas: readonly ReplicaUsage[];
  /** Where the load generator ran. */
  readonly machine: { readonly cpu: string; readonly cores: number; readonly node: string };
}

/** The connections that a replica takes in all, and from one key. */
export const CLIENTS_MAX = 4096;
export const CLIENTS_PER_KEY_MAX = 1024;
/** Enough to keep both ends busy, and too few to keep a replica from its calls. */
const CONNECTS_AT_ONCE = 8;

export function thisMachine(): BenchResult["machine"] {
  return { cpu: cpus()[0]?.model ?? "", cores: usableCores(), node: process.version };
}

/** The target's key, or new ones if it would hold too many connections once every client has failed over. */
async function keysFor(target: Target, clients: number): Promise<(string | object)[]> {
  if (clients <= CLIENTS_PER_KEY_MAX) return [target.keyFile];
  const length = Math.ceil((2 * clients) / CLIENTS_PER_KEY_MAX);
  const keys = Array.from({ length }, () => makeClientKey());
  const admin = await connect({ cluster: target.clusterFile, key: target.keyFile });
  const grants = keys.map(({ publicKey }, i) =>
    admin.access.add({ key: toHex(publicKey), name: `bench-${i}`, role: "writer" }),
  );
  await Promise.all(grants).finally(() => admin.close());
  return keys;
}

/** Lends `use` clients that take the replicas in turn, and closes them afterwards. */
export async function withClients<T>(
  target: Target,
  {
    clients: count,
    timeoutMs,
    proof = "threshold",
    homes = target.statusAddresses.length,
  }: Pick<Settings, "clients" | "homes" | "timeoutMs" | "proof">,
  use: (clients: Client<AnyReceipt>[]) => Promise<T>,
): Promise<T> {
  const { clusterFile: cluster, signal } = target;
  const keys = await abortable(keysFor(target, count), signal);
  const clients: Client<AnyReceipt>[] = [];
  let next = 0;
  let over = false;
  async function connectRest(): Promise<void> {
    while (next < count && !over) {
      const i = next++;
      const replica = i % homes;
      const key = keys[Math.floor((i * keys.length) / count)] as string | object;
      const client = await connect({ cluster, key, timeoutMs, proof, replica });
      if (over) return client.close();
      clients[i] = client;
    }
  }
  try {
    await abortable(Promise.all(Array.from({ length: CONNECTS_AT_ONCE }, connectRest)), signal);
    return await use(clients);
  } finally {
    over = true;
    await Promise.all(clients.map((client) => client.close()));
  }
}

type Put = (lane: number, key: Uint8Array, value: Uint8Array) => Promise<unknown>;

async function drive(target: Target, settings: Settings, write: Put): Promise<BenchResult> {
  const { inFlight, valueBytes, keys, warmUpSeconds, onProgress } = settings;
  const { signal, statusAddresses } = target;
  const workload = new Workload(valueBytes, keys);
  const put = (lane: number, key: Uint8Array): Promise<unknown> =>
    write(lane, key, workload.value());

  if (settings.fill && keys !== undefined) {
    const call = (lane: number, i: number): Promise<unknown> => put(lane, workload.keyAt(i));
    await runFill({ count: keys, call, inFlight, signal, onProgress });
  }
  const readings: Promise<(Reading | undefined)[]>[] = [];
  const load = await runLoad({
    ...settings,
    signal,
    call: (lane) => put(lane, workload.key()),
    onEdge(edge) {
      readings.push(Promise.all(statusAddresses.map(readMetrics)));
      settings.onEdge?.(edge);
    },
  });
  const [starts, ends] = await Promise.all(readings);
  const cluster = loadCluster(target.clusterFile);
  const lists = listedSignersOf(cluster, cluster.replicas.length) > 0;
  return {
    protocol: cluster.protocol,
    proof: settings.proof === "listed" && lists ? "listed" : "threshold",
    clients: settings.clients,
    inFlight,
    keyBytes: KEY_BYTES,
    valueBytes,
    keys: keys ?? null,
    warmUpSeconds,
    ...load,
    replicas: statusAddresses.map((_, id) =>
      usageBetween({ id, pid: target.pid?.(id) }, starts?.[id], ends?.[id], load.writesPerSecond),
    ),
    machine: thisMachine(),
  };
}

export function measure(target: Target, settings: Settings): Promise<BenchResult> {
  return withClients(target, settings, (clients) => {
    const stores = clients.map((client) => new KvClient(client));
    return drive(target, settings, (lane, key, value) =>
      (stores[lane % stores.length] as KvClient<AnyReceipt>).put(key, value),
    ).catch((cause: unknown) => {
      if (!(cause instanceof DestinyError)) throw cause;
      throw new Error(`A put failed, so there is no result: ${cause.message}`, { cause });
    });
  });
}

/** As `measure`, with each put in a request of its own. `clients` counts the connections. */
export async function measureSinglePuts(target: Target, settings: Settings): Promise<BenchResult> {
  const { clients, inFlight, homes = target.statusAddresses.length } = settings;
  const cluster = loadCluster(target.clusterFile);
  const keys = await abortable(keysFor(target, inFlight), target.signal);
  const links = Array.from({ length: clients }, (_, i) => {
    const key = keys[Math.floor((i * keys.length) / clients)] as string | object;
    return new SinglePuts(cluster, loadClientKey(key), i % homes);
  });
  return drive(target, settings, (lane, key, value) =>
    (links[lane % clients] as SinglePuts).put(lane, key, value),
  ).finally(() => links.forEach((link) => link.close()));
}
