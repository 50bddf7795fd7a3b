// Backup and restore, with the real commands on real processes.
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { KvClient } from "../../dist/index.js";
import { createCluster, destiny, startCluster } from "../support/cluster.js";
import { flip } from "./machine.js";

async function expectExit(code, pattern, running) {
  const { code: found, stdout, stderr } = await running;
  assert.equal(found, code, stderr);
  assert.match(stdout + stderr, pattern);
}

function contents(directory) {
  return fs.readdirSync(directory).map((name) => [name, fs.readFileSync(join(directory, name))]);
}

test("backup and restore", async (t) => {
  const old = await startCluster(t);
  const fresh = await createCluster(t);
  const backup = join(old.dir, "monday");
  const kv = new KvClient(await old.connect());
  await Promise.all(Array.from({ length: 100 }, (_, i) => kv.put(`key${i}`, "v".repeat(500))));
  await kv.incr("visits");
  const { revision } = await kv.put("last", "before the backup");

  await t.test("a backup is taken on demand, and never overwrites", async () => {
    await expectExit(1, /holds no snapshot/, old.cli("backup", backup, "--existing"));
    await expectExit(0, /Saved .*application "kv" at height \d+/, old.cli("backup", backup));
    await expectExit(1, /exists already/, old.cli("backup", backup));
  });

  await t.test("it is checked offline, against its own cluster only", async () => {
    const check = (folder, { clusterFile }) => destiny("restore", folder, "--check", clusterFile);
    await expectExit(0, /Valid[^]*102 application rows/, check(backup, old));
    await expectExit(1, /not signed by this cluster/, check(backup, fresh));
  });

  await t.test("a damaged one is refused before any data is touched", async () => {
    const copy = join(old.dir, "damaged");
    fs.cpSync(backup, copy, { recursive: true });
    const [name, bytes] = contents(copy).sort((a, b) => b[1].length - a[1].length)[0];
    fs.writeFileSync(join(copy, name), flip(9)(bytes));
    const { dir } = fresh.replicas[0];
    const restore = destiny("restore", copy, "--dir", dir, "--old-cluster", old.clusterFile);
    await expectExit(1, new RegExp(`${name} is damaged`), restore);
    assert.deepEqual(fs.readdirSync(join(dir, "data/state")), []);
  });

  await t.test("it seeds one replica of its own cluster, and leaves the signer alone", async () => {
    const replica = old.replicas[2];
    await expectExit(1, /locked/, destiny("restore", backup, "--dir", replica.dir));
    await replica.kill();
    await kv.incr("visits");
    const signer = contents(join(replica.dir, "signer"));
    const startOver = ["--dir", replica.dir, "--old-cluster", old.clusterFile];
    await expectExit(1, /cannot start over/, destiny("restore", backup, ...startOver));
    await expectExit(0, /Moved the old data/, destiny("restore", backup, "--dir", replica.dir));
    assert.deepEqual(contents(join(replica.dir, "signer")), signer);
    await old.start();
    await old.converged();
    assert.equal(await replica.steps("transfer-started"), 0);
    assert.equal(await replica.steps("transfer-finished"), 1);
    await old.replicas[0].kill();
    assert.equal((await kv.incr("visits", { timeoutMs: 60_000 })).value, 3n);
    await old.killAll();
  });

  await t.test("it begins a new cluster, where a replica that was not seeded stops", async () => {
    const restore = ({ dir }) =>
      destiny("restore", backup, "--dir", dir, "--old-cluster", old.clusterFile);
    const [first, second, unseeded] = fresh.replicas;
    await Promise.all([first, second].map((r) => expectExit(0, /starts with digest/, restore(r))));
    await Promise.all(fresh.replicas.map((replica) => replica.start()));
    const again = new KvClient(await fresh.connect({ replica: 0, timeoutMs: 60_000 }));
    assert.equal((await again.incr("visits")).value, 2n);
    assert.ok((await again.put("last", "after")).revision > revision);
    assert.match((await unseeded.exited).stderr, /differs from the cluster's at height/);

    await expectExit(1, /has been in use/, restore(unseeded));
    await expectExit(0, /Moved/, destiny("rejoin", "--dir", unseeded.dir));
    await expectExit(0, /starts with digest/, restore(unseeded));
    await fresh.start();
    await fresh.converged();
  });
});
