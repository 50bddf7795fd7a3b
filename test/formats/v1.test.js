// Files that version 1 wrote must open for ever, and those of a later version be refused by name.
import assert from "node:assert/strict";
import { hash } from "node:crypto";
import fs from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { crc32 } from "node:zlib";
import { finishCeremony } from "../../dist/cli/ceremony/steps.js";
import { readManifest } from "../../dist/core/rules/manifest.js";
import { loadClientKey } from "../../dist/files/client-key.js";
import { loadCluster } from "../../dist/files/json.js";
import { encode } from "../../dist/formats/codec.js";
import { SnapshotManifest } from "../../dist/formats/generated/snapshot.js";
import { latestCertificate } from "../../dist/host/storage/backup.js";
import { restoreReplica } from "../../dist/host/storage/restore.js";
import { checkBackup } from "../../dist/host/storage/snapshot-rows.js";
import { connect, kvApp, KvClient, startReplica, verifyReceipt } from "../../dist/index.js";
import { differenceOf, helloOf, readGreeting } from "../../dist/net/handshake.js";
import { editJson } from "../support/cluster.js";
import { until } from "../support/net.js";
import { backupIn, clusterCopy, copyOf, readJson, text } from "./stored.js";

function greetingIn(path) {
  const { domain, protocol } = loadCluster(path("cluster.json"));
  const ours = helloOf({ fingerprint: domain.cluster, protocol, app: kvApp }, 0);
  const frame = fs.readFileSync(path("greeting.bin"));
  assert.equal(frame.readUInt32BE(0), frame.length - 4);
  return { ours, ...readGreeting(frame.subarray(4)) };
}

for (const protocol of ["destiny", "linear-hybster", "dqpbft", "sbft"]) {
  test(`${protocol}: the stored cluster starts, has its keys, and takes writes`, async (t) => {
    const { path, dirs } = await clusterCopy(t, `v1/${protocol}`);
    // This one was down at the end. It installs the backup, and then reads the others' logs.
    await restoreReplica(backupIn(path), path("replica-0/data"));
    const replicas = [];
    let client;
    try {
      for (const dir of dirs) replicas.push(await startReplica({ dir, logLevel: "error" }));
      const files = { cluster: path("cluster.json"), key: path("client.key") };
      client = await connect({ ...files, timeoutMs: 120_000 });
      const kv = new KvClient(client);
      const found = await Promise.all(["colour", "long", "deleted"].map((key) => kv.get(key)));
      assert.deepEqual(
        found.map(({ value }) => text(value)),
        ["green", "0123456789".repeat(500), undefined],
      );
      assert.equal((await kv.incr("visits")).value, 6n);
      assert.ok((await client.access.list()).some(({ name }) => name === "auditor"));

      const { height } = (await client.access.snapshot()).receipt.proof;
      const certified = (dir) => latestCertificate(join(dir, "data/snapshots")).height >= height;
      await until("all reach one root", () => dirs.every(certified));
      await until("all vote", async () => (await client.status()).replicas.every((r) => r.voting));
    } finally {
      await client?.close();
      await Promise.all(replicas.map((replica) => replica.close()));
    }
  });

  test(`${protocol}: the stored receipt, backup and greeting are valid`, async (t) => {
    const path = copyOf(t, `v1/${protocol}`);
    const proved = verifyReceipt(readJson(path("receipt.json")), readJson(path("cluster.json")));
    assert.match(text(proved.command), /colour[^]*green/);
    assert.equal((await checkBackup(backupIn(path))).applicationRows, 4);
    const { ours, hello, height } = greetingIn(path);
    assert.deepEqual([differenceOf(ours, hello), hello.replica, height], [undefined, 1, 7]);
  });
}

const finish = (path) => finishCeremony({ dir: path("a"), exchange: path("exchange") });

test("the stored ceremony ends with the cluster file that it had", (t) => {
  const path = copyOf(t, "v1/ceremony");
  assert.equal(finish(path).cluster.fingerprint, loadCluster(path("cluster.json")).fingerprint);
});

/** Each of these turns a file into an intact one of version 2, or of 3 where 2 is known. */
const newer = {
  json: (file) => editJson(file, (json) => Object.assign(json, { version: 2, novelty: true })),
  third: (file) => editJson(file, (json) => Object.assign(json, { version: 3, novelty: true })),
  index(file) {
    const bytes = fs.readFileSync(file);
    bytes.writeUInt32BE(2, 8);
    bytes.writeUInt32BE(crc32(bytes.subarray(0, -4)), bytes.length - 4);
    fs.writeFileSync(file, bytes);
  },
  counters(file) {
    const bytes = fs.readFileSync(file);
    bytes.writeUInt32BE(2, 16);
    hash("sha256", bytes.subarray(0, 496), "buffer").copy(bytes, 496, 0, 16);
    fs.writeFileSync(file, bytes);
  },
};

async function start(path) {
  await (await startReplica({ dir: path("replica-1"), logLevel: "silent" })).close();
}

for (const [folder, name, upgrade, open] of [
  ["destiny", "cluster.json", newer.third, start],
  ["destiny", "client.key", newer.json, (path) => loadClientKey(path("client.key"))],
  ["destiny", "replica-1/replica.json", newer.json, start],
  ["destiny", "replica-1/replica.key", newer.json, start],
  ["destiny", "replica-1/signer/signer.key", newer.json, start],
  ["destiny", "replica-1/signer/counters", newer.counters, start],
  ["destiny", "replica-1/data/format.json", newer.json, start],
  ["destiny", "replica-1/data/log/index", newer.index, start],
  ["destiny", "replica-1/data/state/index", newer.index, start],
  ["destiny", "replica-1/data/snapshots/index", newer.index, start],
  ["destiny", "backup/index", newer.index, backupIn],
  ["ceremony", "a/.ceremony/ceremony.key", newer.json, finish],
  ["ceremony", "exchange/b.member.json", newer.third, finish],
  ["ceremony", "exchange/b.dealing.json", newer.json, finish],
]) {
  test(`a newer ${name} is refused by name, and left as it is`, async (t) => {
    const path =
      folder === "ceremony"
        ? copyOf(t, `v1/${folder}`)
        : (await clusterCopy(t, `v1/${folder}`)).path;
    upgrade(path(name));
    const refusal = upgrade === newer.third ? /version 3\b.*Upgrade/ : /version 2\b.*Upgrade/;
    const before = fs.readFileSync(path(name));
    await assert.rejects(
      async () => open(path),
      ({ message }) => message.includes(path(name)) && refusal.test(message),
    );
    assert.deepEqual(fs.readFileSync(path(name)), before);
  });
}

test("a newer receipt, snapshot manifest and greeting are refused by name", (t) => {
  const path = copyOf(t, "v1/destiny");
  const [receipt, cluster] = [newer.json(path("receipt.json")), readJson(path("cluster.json"))];
  assert.throws(() => verifyReceipt(receipt, cluster), /receipt version 2\b.*Upgrade/);
  const { manifest } = backupIn(path);
  const bytes = encode(SnapshotManifest, { ...manifest, version: 3 });
  assert.throws(() => readManifest(bytes, manifest.height), /snapshot.*version 3\b.*Upgrade/);
  const { ours, hello } = greetingIn(path);
  assert.match(differenceOf(ours, { ...hello, format: 2 }).message, /wire format 2\b.*upgrade/);
});
