// The stored samples of version 2, and the way to it from version 1.
import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { finishCeremony } from "../../dist/cli/ceremony/steps.js";
import { loadCluster } from "../../dist/files/json.js";
import { initCluster } from "../../dist/host/directories/init.js";
import { restoreGenesis } from "../../dist/host/storage/restore.js";
import { checkBackup } from "../../dist/host/storage/snapshot-rows.js";
import { logRulesOf } from "../../dist/host/storage/stores.js";
import { connect, KvClient, startReplica, verifyReceipt } from "../../dist/index.js";
import { scratch } from "../support/keys.js";
import { freePorts } from "../support/net.js";
import { backupIn, clusterCopy, copyOf, readJson, text } from "./stored.js";

/** Starts the replicas, and gives what `use` does with their store. */
async function withStore(dirs, files, use) {
  const replicas = [];
  let client;
  try {
    for (const dir of dirs) replicas.push(await startReplica({ dir, logLevel: "error" }));
    client = await connect({ ...files, timeoutMs: 120_000 });
    return await use(new KvClient(client));
  } finally {
    await client?.close();
    await Promise.all(replicas.map((replica) => replica.close()));
  }
}

test("the stored cluster starts and takes writes, and its receipt and backup are valid", async (t) => {
  const { path, dirs } = await clusterCopy(t, "v2/destiny");
  const cluster = readJson(path("cluster.json"));
  assert.equal(cluster.version, 2);
  assert.match(text(verifyReceipt(readJson(path("receipt.json")), cluster).command), /green/);
  assert.equal((await checkBackup(backupIn(path))).applicationRows, 4);
  const files = { cluster, key: path("client.key") };
  assert.equal((await withStore(dirs, files, (kv) => kv.incr("visits"))).value, 6n);
});

test("the stored ceremony ends with the cluster file that it had", (t) => {
  const path = copyOf(t, "v2/ceremony");
  const { cluster } = finishCeremony({ dir: path("a"), exchange: path("exchange") });
  assert.deepEqual(
    [cluster.version, cluster.fingerprint],
    [2, loadCluster(path("cluster.json")).fingerprint],
  );
});

test("a version 1 backup seeds a version 2 cluster, whose receipts keep format 1", async (t) => {
  const backup = backupIn(copyOf(t, "v1/dqpbft"));
  const made = await initCluster({ dir: scratch(t), basePort: await freePorts(6) });
  const { cluster, clusterFile, clientKeyFile, replicaDirs } = made;
  const logRules = logRulesOf(cluster.version, cluster.rules);
  for (const dir of replicaDirs) {
    await restoreGenesis(backup, join(dir, "data"), cluster.domain, { logRules });
  }
  const files = { cluster: clusterFile, key: clientKeyFile };
  const { value, receipt } = await withStore(replicaDirs, files, (kv) => kv.incr("visits"));
  assert.deepEqual([cluster.version, value, receipt.version], [2, 5n, 1]);
  verifyReceipt(receipt, clusterFile);
});
