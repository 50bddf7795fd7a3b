import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { existsSync } from "node:fs";
import { join, relative } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Command } from "commander";
import { kvApp } from "../../apps/kv/app.js";
import { KvClient } from "../../apps/kv/client.js";
import type { Client } from "../../client/api.js";
import { connect } from "../../client/connect.js";
import { verifyReceipt } from "../../client/proofs.js";
import type { Application } from "../../core/application.js";
import { loadCluster } from "../../files/json.js";
import { formatAddress } from "../../formats/cluster/address.js";
import type { Cluster } from "../../formats/cluster/cluster.js";
import { loadReplicaSettings } from "../../host/directories/replica-dir.js";
import { appOption, examples } from "../flags.js";
import { loadApp } from "../load-app.js";
import { notify, print, shellWord, table } from "../output.js";
import { chooseProtocol } from "../protocol-choice.js";
import { MAIN, ReplicaProcess } from "../replica-processes.js";
import { STOP_SIGNALS } from "../signals.js";
import { createCluster, type InitFlags, initFlags, trustLines } from "./init.js";

interface Flags extends InitFlags {
  readonly app?: string;
}

/** Ctrl-C reaches the replicas too, and one of them may be seen to end before we get it. */
const SIGNAL_GRACE_MS = 100;
/** The application's module may have left a timer that would keep this process up. */
const EXIT_MS = 500;
/** How a second terminal can run this program. Started by npm, it may not be on the PATH. */
const DESTINY = process.env["npm_execpath"] ? `node ${shellWord(relative(".", MAIN))}` : "destiny";

async function openCluster(flags: Flags, signal: AbortSignal): Promise<Cluster> {
  const file = join(flags.dir, "cluster.json");
  if (!existsSync(file)) {
    const cluster = await createCluster(flags, signal);
    print(`Created a cluster in ${flags.dir}.`);
    return cluster;
  }
  const cluster = loadCluster(file);
  for (const [flag, given, found] of [
    ["--protocol", flags.protocol && chooseProtocol(flags.protocol), cluster.protocol],
    ["--replicas", flags.replicas, cluster.replicas.length],
    ["--base-port", flags.basePort, cluster.replicas[0]?.address.port],
  ]) {
    if (given === undefined || given === found) continue;
    throw new Error(
      `${flags.dir} holds a cluster made with ${flag} ${found}, not ${given}. ` +
        `Leave the flag out to run that one, or give another --dir for a new one`,
    );
  }
  print(`Using the cluster in ${flags.dir}.`);
  return cluster;
}

/** Leaves the store as it found it. */
async function showStore(client: Client, cluster: Cluster): Promise<void> {
  const kv = new KvClient(client);
  const key = `demo-${randomBytes(4).toString("hex")}`;
  const { revision } = await kv.put(key, "hello");
  print(`put ${key} hello: revision ${revision}`);
  const { value, receipt } = await kv.get(key);
  print(`get ${key}: ${new TextDecoder().decode(value)}`);
  const { height } = verifyReceipt(receipt, cluster);
  print(`Receipt verified: the cluster's key signed that answer in block ${height}.`);
  await kv.del(key);
}

/** Only its author knows a harmless command of an application, so the engine's own is sent. */
async function showApp(client: Client, { name, version }: Application): Promise<void> {
  await client.access.list();
  print(`The cluster runs ${name} version ${version}, and its first answer's proof is verified.`);
}

function nextSteps({ dir }: Flags, app: Application): string[] {
  const where = dir === ".destiny" && !process.env["DESTINY_DIR"] ? "" : ` --dir ${shellWord(dir)}`;
  const commands = (...lines: string[]): string[] => lines.map((l) => `  ${DESTINY} ${l}${where}`);
  if (app.name === kvApp.name) {
    const store = ["put colour green --receipt r.json", "get colour", "verify r.json"];
    return ["Try this in another terminal:", ...commands(...store, "status")];
  }
  const files = { cluster: join(dir, "cluster.json"), key: join(dir, "client.key") };
  return [
    "Call it from a program:",
    '  import { connect } from "destiny-bft";',
    `  const client = await connect(${JSON.stringify(files)});`,
    "  const { result, receipt } = await client.submit(command);",
    "Or try this in another terminal:",
    ...commands("status"),
  ];
}

async function introduce(
  flags: Flags,
  cluster: Cluster,
  app: Application,
  replicas: readonly ReplicaProcess[],
): Promise<void> {
  const rows = replicas.map(({ pid }, id) => {
    const { listen, statusListen } = loadReplicaSettings(join(flags.dir, `replica-${id}`));
    const page = `http://${formatAddress(statusListen)}/`;
    return [`replica ${id}`, `pid ${pid}`, formatAddress(listen), `status page ${page}`];
  });
  print(table(rows), "");
  const client = await connect({ cluster, key: join(flags.dir, "client.key") });
  try {
    await (app.name === kvApp.name ? showStore(client, cluster) : showApp(client, app));
  } finally {
    await client.close();
  }
  print("", ...nextSteps(flags, app), "", "Ready. Ctrl-C stops the cluster and keeps its data.");
}

/** Returns only by throwing, or once `signal` has fired. */
async function supervise(replicas: ReplicaProcess[], signal: AbortSignal): Promise<void> {
  const watch = async ({ ended, args }: ReplicaProcess, id: number): Promise<void> => {
    const how = await ended;
    await sleep(SIGNAL_GRACE_MS);
    if (signal.aborted) return;
    const restart = `${DESTINY} replica ${args.map(shellWord).join(" ")}`;
    print(`Replica ${id} has stopped (${how}). To bring it back: ${restart}`);
  };
  await Promise.all(replicas.map(watch));
  throw new Error('Every replica has stopped. Run "destiny dev" again to restart them');
}

async function run(flags: Flags): Promise<void> {
  const stop = new AbortController();
  const { signal } = stop;
  for (const name of STOP_SIGNALS) process.on(name, () => stop.abort());
  const stopped = once(signal, "abort");
  let replicas: ReplicaProcess[] = [];

  async function serve(cluster: Cluster, app: Application): Promise<void> {
    await Promise.all(
      replicas.map(async ({ ready }, id) => {
        if (await ready) return;
        await sleep(SIGNAL_GRACE_MS);
        throw new Error(`Replica ${id} did not start. Mend the cause above, and run this again`);
      }),
    );
    const supervising = supervise(replicas, signal);
    const introducing = introduce(flags, cluster, app, replicas).catch((error: Error) => {
      if (signal.aborted) return;
      notify(`The replicas run, but a first call failed: ${error.message}`);
    });
    await Promise.all([supervising, introducing]);
  }

  try {
    const app = await loadApp(flags.app);
    const cluster = await openCluster(flags, signal);
    signal.throwIfAborted();
    print("", ...trustLines(cluster), "");
    const appArgs = flags.app === undefined ? [] : ["--app", flags.app];
    replicas = cluster.replicas.map(
      (_, id) => new ReplicaProcess(["--dir", join(flags.dir, `replica-${id}`), ...appArgs]),
    );
    await Promise.race([stopped, serve(cluster, app)]);
  } catch (error) {
    if (!signal.aborted || error !== signal.reason) throw error;
  } finally {
    stop.abort();
    await Promise.all(replicas.map((replica) => replica.stop()));
    setTimeout(() => process.exit(), EXIT_MS).unref();
  }
  print("Stopped.");
}

export function define(command: Command): void {
  initFlags(command).addOption(appOption()).action(run);
  examples(
    command,
    "destiny dev",
    "destiny dev --dir four --protocol dqpbft --base-port 7500",
    "destiny dev --dir bank --app examples/ledger/app.js",
  );
}
