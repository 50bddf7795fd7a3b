// Runs the commands of docs/recovery.md on real processes, through each loss that it describes.
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { plainRecords } from "../../dist/core/rules/records.js";
import { openStorage } from "../../dist/host/storage/storage.js";
import { logRulesOf } from "../../dist/host/storage/stores.js";
import { KvClient } from "../../dist/index.js";
import { commandsUnder } from "../recovery/support.js";
import { createCluster, destiny, editJson, startCluster } from "../support/cluster.js";
import { PATIENT } from "../support/load.js";
import { until } from "../support/net.js";
import { flip } from "./machine.js";
import { call } from "./real-storage.js";

async function expectExit(code, pattern, running) {
  const { code: found, stdout = "", stderr } = await running;
  assert.equal(found, code, stderr);
  assert.match(stdout + stderr, pattern);
}

function contents(directory) {
  return fs.readdirSync(directory).map((name) => [name, fs.readFileSync(join(directory, name))]);
}

/** Writes a wrong value with good checksums, as a faulty memory might. */
async function rotRow({ cluster }, { dir }, key) {
  const options = { directory: join(dir, "data"), cluster: cluster.domain.cluster };
  const logRules = logRulesOf(cluster.version, cluster.rules);
  const { state, close } = await openStorage({ ...options, logRules, application: "kv" });
  const records = [[], [plainRecords([[key, flip(100)(state.get(key))]])]];
  await call(state, "whenReady");
  await new Promise((ready) => state.apply(undefined, ready, { records, idle: false }));
  await call(state, "flush");
  await close();
}

test("recovery, as the guide gives it", async (t) => {
  const old = await startCluster(t);
  const fresh = await createCluster(t);
  const replica = old.replicas[2];
  const [monday, final] = ["monday", "final"].map((name) => join(old.dir, name));
  const places = { D: old.dir, NEW: fresh.dir, monday, final, first: join(fresh.dir, "first") };

  /** Gives what the commands printed. */
  async function follow(heading, chosen = () => true) {
    let printed = "";
    for (const words of commandsUnder(heading).filter(chosen)) {
      const args = words.map((word) => word.replace(/^\w+/, (name) => places[name] ?? name));
      if (args[0] === "replica") {
        await [...old.replicas, ...fresh.replicas].find(({ dir }) => dir === args[2]).start();
      } else {
        const { code, stdout, stderr } = await destiny(...args);
        assert.equal(code, 0, stderr);
        printed += stdout;
      }
    }
    return printed;
  }

  const kv = new KvClient(await old.connect({ ...PATIENT, replica: 0 }));
  let visits = 0n;
  const visit = async (store = kv) => assert.equal((await store.incr("visits")).value, ++visits);
  await Promise.all(Array.from({ length: 100 }, (_, i) => kv.put(`key${i}`, "v".repeat(500))));
  await visit();

  await t.test(
    "a backup is taken on demand, is checked offline, and never overwrites",
    async () => {
      await expectExit(1, /holds no snapshot/, old.cli("backup", monday, "--existing"));
      assert.match(await follow("Taking a backup"), /Saved[^]*Valid[^]*101 application rows/);
      await expectExit(1, /exists already/, old.cli("backup", monday));
      const foreign = destiny("restore", monday, "--check", fresh.clusterFile);
      await expectExit(1, /not signed by this cluster/, foreign);
    },
  );

  await t.test("a restore that is refused touches nothing", async () => {
    const copy = join(old.dir, "damaged");
    fs.cpSync(monday, copy, { recursive: true });
    const [name, bytes] = contents(copy).sort((a, b) => b[1].length - a[1].length)[0];
    fs.writeFileSync(join(copy, name), flip(9)(bytes));
    const seed = (folder, { dir }) =>
      destiny("restore", folder, "--dir", dir, "--old-cluster", old.clusterFile);
    await expectExit(1, new RegExp(`${name} is damaged`), seed(copy, fresh.replicas[0]));
    assert.deepEqual(fs.readdirSync(join(fresh.replicas[0].dir, "data/state")), []);
    await expectExit(1, /cannot start over/, seed(monday, replica));
    await expectExit(1, /locked/, destiny("restore", monday, "--dir", replica.dir));
  });

  await t.test("a lost disk", async () => {
    await until("the log is trimmed", async () => {
      const counts = await Promise.all(old.replicas.map((r) => r.steps("log-trimmed")));
      return counts.every(Boolean);
    });
    await replica.kill();
    fs.rmSync(join(replica.dir, "data"), { recursive: true });
    await assert.rejects(replica.start(), /data is missing[^]*destiny rejoin/);
    await visit();
    await follow("A lost disk");
    await replica.ready();
    assert.equal(await replica.steps("transfer-finished"), 1);
    await old.converged();
  });

  await t.test("a restore into the same cluster leaves the signer alone", async () => {
    await replica.kill();
    await visit();
    const signer = contents(join(replica.dir, "signer"));
    assert.match(await follow("From a backup", ([verb]) => verb === "restore"), /Moved the old/);
    assert.deepEqual(contents(join(replica.dir, "signer")), signer);
    await follow("From a backup", ([verb]) => verb === "replica");
    await replica.ready();
    await old.converged();
    assert.equal(await replica.steps("transfer-started"), 0);
    assert.equal(await replica.steps("transfer-finished"), 1);
  });

  await t.test("a diverged replica", async () => {
    await replica.kill();
    await rotRow(old, replica, "\x01key7");
    const read = async () => Buffer.from((await kv.get("key7")).value).toString();
    // It misses the proof of this block, and finds out from a later one.
    const values = new Set([await read()]);
    await replica.start();
    await until("it stops", async () => values.add(await read()) && !replica.running);
    assert.deepEqual([...values], ["v".repeat(500)]);
    await expectExit(1, /differs from the cluster's at height \d+/, replica.exited);
    await follow("A diverged replica");
    await replica.ready();
  });

  let revision;
  await t.test("a lost signer: the cluster goes on, with the mended replica's vote", async () => {
    const loser = old.replicas[1];
    await loser.kill();
    fs.rmSync(join(loser.dir, "signer"), { recursive: true });
    await loser.start();
    await loser.logged("signer locked");
    await visit();
    ({ revision } = await kv.put("last", "before the move"));
    const voting = (await old.converged()).map((report) => report.voting);
    assert.deepEqual(voting, [true, false, true]);
    await expectExit(0, /Saved/, old.cli("backup", final));
  });

  await t.test("loss of all replicas", async () => {
    await old.killAll();
    for (const { dir } of old.replicas) fs.rmSync(dir, { recursive: true });
    const digests = (await follow("Loss of all replicas")).match(/starts with digest \w+/g);
    assert.deepEqual([digests.length, new Set(digests).size], [3, 1]);
    const again = new KvClient(await fresh.connect({ ...PATIENT, replica: 0 }));
    await visit(again);
    assert.ok((await again.put("last", "after the move")).revision > revision);
    await fresh.converged();
  });

  await t.test("the new cluster's first backup lets an emptied replica rejoin", async () => {
    const [first, second, third] = fresh.replicas;
    for (const peer of [first, second]) await until("it trims", () => peer.steps("log-trimmed"));
    await third.kill();
    const seed = ["--dir", third.dir, "--old-cluster", old.clusterFile];
    await expectExit(1, /has been in use/, destiny("restore", final, ...seed));
    await expectExit(0, /Moved/, destiny("rejoin", "--dir", third.dir));
    await fresh.start();
    await fresh.converged();
    await fresh.killAll();
  });

  await t.test("a seeded index is built again from the first block's snapshot", async (t) => {
    const other = await createCluster(t);
    const seed = ({ dir }) =>
      destiny("restore", final, "--dir", dir, "--old-cluster", old.clusterFile);
    const [first, , third] = other.replicas;
    await Promise.all([first, third].map((r) => expectExit(0, /starts with digest/, seed(r))));
    // It trims nothing for two timeouts, so its log keeps a block that must not run on an empty state.
    editJson(join(third.dir, "replica.json"), (json) => (json.tuning = { timeoutMs: 20_000 }));
    await Promise.all([first.start(), third.start()]);
    const store = new KvClient(await other.connect({ ...PATIENT, replica: 0 }));
    const { value } = await store.incr("visits");
    await until("it has a snapshot", async () => (await other.report(2)).snapshotHeight > 0);
    await third.kill();
    fs.rmSync(join(third.dir, "data/state/index"));
    await third.start();
    await third.logged("index damaged");
    assert.equal((await store.incr("visits")).value, value + 1n);
  });

  await t.test("a replica that was not seeded stops, and can be seeded afterwards", async (t) => {
    const other = await createCluster(t);
    const seed = ({ dir }) =>
      destiny("restore", final, "--dir", dir, "--old-cluster", old.clusterFile);
    const [first, second, unseeded] = other.replicas;
    await Promise.all([first, second].map((r) => expectExit(0, /starts with digest/, seed(r))));
    await Promise.all(other.replicas.map((r) => r.start()));
    const store = new KvClient(await other.connect({ ...PATIENT, replica: 0 }));
    await until("it stops", async () => (await store.incr("visits")) && !unseeded.running);
    await expectExit(1, /differs from the cluster's at height/, unseeded.exited);
    await expectExit(0, /Moved/, destiny("rejoin", "--dir", unseeded.dir));
    await expectExit(0, /starts with digest/, seed(unseeded));
    await other.start();
    await other.converged();
  });
});
