// Ways in which a cluster of three under `destiny` stops. Each case goes on from the one before.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { renameSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { Network } from "../chaos/network.js";
import { run, succeeds } from "../support/cli.js";
import { CLI, editJson } from "../support/cluster.js";
import { NODE_FLAGS } from "../support/node-flags.js";
import { needs } from "../support/tools.js";
import { firing, GONE } from "./alerts.js";
import { APP, createStage } from "./stage.js";

const ALL = [0, 1, 2];

/** For a command that may never be answered. */
const send = (client, command) => void client.submit(command).catch(() => {});

const disagreeing = ["DestinyCannotProve", ...ALL.map((id) => `DestinyReplicasDisagree ${id}`)];
const logged = (stage, cause) =>
  stage.each(ALL, async (replica) => {
    await replica.logged("problem found", (line) => line.cause === cause);
    await replica.logged("cluster cannot prove");
  });

function startSigner(t, { dir }) {
  const args = [...NODE_FLAGS, CLI, "signer", "--dir", dir];
  const child = spawn(process.execPath, args, { stdio: ["ignore", "ignore", "ignore", "ipc"] });
  const exit = once(child, "exit");
  const stop = () => (child.kill("SIGKILL"), exit);
  t.after(stop);
  return { child, stop };
}

test("status, pages, probes, metrics and alerts agree", needs("promtool"), async (t) => {
  const stage = await createStage(t, "destiny");
  const { cluster } = stage;
  const [first, second, third] = cluster.replicas;
  const network = new Network();
  t.after(() => network.close());
  for (const id of ALL) await cluster.routeThrough(network, id);
  editJson(join(second.dir, "replica.json"), (json) => (json.signerSocket = "signer.sock"));
  const signer = startSigner(t, second);
  // If all three could hang, the last might never hear of the commit that the others hang on.
  await Promise.all([stage.start([0]), stage.start([1, 2], { env: { HANGS: "yes" } })]);
  const admin = await cluster.connect({ timeoutMs: 120_000 });
  const serves = async () => (await admin.submit("write"), stage.healthy());

  await t.test("on a healthy cluster, of which nothing is said", async () => {
    await stage.healthy();
    const { views } = await serves();
    await stage.shows({ canCommit: true, problems: {}, alerts: [] });
    assert.deepEqual(await stage.alerts(views), []);
    assert.equal(views[0].readyz.text, "ready\n");
  });

  await t.test("when every pod is gone, even beside another cluster", async () => {
    const pods = (namespace, after) =>
      stage.before.map(({ metrics }) => ({
        labels: `job="kubernetes-pods",namespace="${namespace}"`,
        scrapes: [metrics, after ?? metrics],
      }));
    assert.deepEqual(await firing([...pods("a", GONE), ...pods("b")]), ["DestinyClusterGone"]);
    assert.deepEqual(await firing([{ scrapes: [undefined, undefined] }]), ["DestinyClusterGone"]);
  });

  await t.test("that a revoked key shows no replica to be down", async () => {
    const file = join(cluster.dir, "leaked.key");
    const { publicKey } = JSON.parse(await succeeds(run(["keygen", file, "--json"])));
    await admin.access.add({ key: publicKey, name: "leaked", role: "reader" });
    const leaked = await cluster.connect({ key: file });
    await admin.access.revoke(publicKey);
    await cluster.converged();
    const { canCommit, problems, replicas } = await leaked.status({ timeoutMs: 60_000 });
    assert.equal(canCommit, null);
    assert.deepEqual([problems.length, problems[0].cause], [1, "key-refused"]);
    assert.ok(replicas.every(({ state }) => state === "refused"));
    const { code, stdout, stderr } = await cluster.cli("status", "--key", file, "--timeout", "60");
    assert.equal(code, 1);
    assert.match(stderr, /unknown or revoked/);
    assert.doesNotMatch(stdout + stderr, /down|destiny dev/);
  });

  await t.test("that one liar stops nothing, and is the one to be named", async () => {
    await stage.inject([2], "lies");
    const { views } = await stage.shows({
      canCommit: true,
      problems: { "state-differs": [2], "cut-off": [2] },
      except: [2],
      alerts: ["DestinyReplicasDisagree 2"],
    });
    const forged = new Map(views[2].metrics);
    for (const name of ["destiny_can_commit", "destiny_can_prove"]) {
      for (const label of ["", '{namespace="a"}', '{a="1"}', '{a="2"}'])
        forged.set(name + label, 0);
    }
    const fired = await stage.alerts([views[0], views[1], { metrics: forged }]);
    assert.ok(!fired.some((name) => name.startsWith("DestinyCannot")), `${fired}`);
    await stage.inject([2]);
    await serves();
  });

  await t.test("on a partition, with every replica up", async () => {
    const mend = network.cut(() => true, { reset: true });
    const problems = { "cut-off": ALL };
    await stage.shows({
      canCommit: false,
      problems,
      alerts: ["DestinyCannotCommit", "DestinyPeerDown"],
    });
    mend();
    await serves();
  });

  await t.test("on disks that have stalled", async () => {
    await stage.inject([1, 2], "disk");
    send(admin, "write");
    await stage.shows({
      canCommit: false,
      problems: { "disk-stalled": [1, 2] },
      alerts: ["DestinyCannotCommit", "DestinyDiskStalled 1", "DestinyDiskStalled 2"],
    });
    await stage.inject([1, 2]);
    await serves();
  });

  await t.test("on a signer that is paused, which the cluster rides out", async () => {
    signer.child.kill("SIGSTOP");
    await stage.agreed({ canCommit: true, problems: { "signer-away": [1] }, unready: [1] });
    await admin.submit("write");
    signer.child.kill("SIGCONT");
    await stage.healthy();
  });

  await t.test("on a command that never returns", async () => {
    send(admin, "hang");
    stage.hung = [1, 2];
    const alerts = ["DestinyCannotCommit", "DestinyReplicaDown"];
    await stage.shows({ canCommit: false, problems: { hung: [1, 2] }, alerts });
    await assert.rejects(second.fetch("/metrics", { signal: AbortSignal.timeout(500) }));
  });

  await t.test("on a signer that is away while another replica is down", async () => {
    await Promise.all([signer.stop(), third.kill()]);
    stage.hung = [];
    await stage.start([1]);
    const { text, views } = await stage.shows({
      canCommit: false,
      problems: { "signer-away": [1], down: [2] },
      alerts: ["DestinyCannotCommit", "DestinySignerAway 1", "DestinyReplicaDown"],
    });
    assert.match(text, /1 of 3 replicas vote/);
    for (const { page } of views.slice(0, 2)) assert.equal(page.replicas[1].voting, false);
    await first.logged("cluster cannot commit");
    await first.logged("problem found", ({ cause }) => cause === "signer-away");
  });

  await t.test("on too many replicas down", async () => {
    await second.kill();
    await stage.shows({
      canCommit: false,
      problems: { down: [1, 2] },
      alerts: ["DestinyCannotCommit", "DestinyQuorumLost", "DestinyReplicaDown"],
    });
  });

  await t.test("on signers that are locked", async () => {
    const keys = [second, third].map(({ dir }) => join(dir, "signer", "signer.key"));
    for (const key of keys) renameSync(key, `${key}.away`);
    editJson(join(second.dir, "replica.json"), (json) => delete json.signerSocket);
    await stage.start([1, 2]);
    await stage.shows({
      canCommit: false,
      problems: { "signer-locked": [1, 2] },
      alerts: ["DestinyCannotCommit", "DestinySignerLocked"],
    });
    for (const key of keys) renameSync(`${key}.away`, key);
    first.logs.length = 0;
    await stage.start([1, 2]);
    await serves();
    await first.logged("cluster can commit again");
  });

  await t.test("on three states, computed in three time zones", async () => {
    send(await cluster.connect({ timeoutMs: 120_000 }), "tell the time");
    const problems = { "state-differs": ALL };
    await stage.shows({ canCommit: true, canProve: false, problems, alerts: disagreeing });
    await logged(stage, "state-differs");
  });
});

// In version 2 the next block's digest covers the results, so the states differ too.
test("they agree on results that differ while the digests do not", needs("promtool"), async (t) => {
  const stage = await createStage(t, "destiny", APP, 1);
  await stage.start(ALL);
  const admin = await stage.cluster.connect({ timeoutMs: 120_000 });
  await admin.submit("write");
  await stage.inject(ALL, "stored results");
  send(admin, "write");
  const problems = { "results-differ": ALL };
  await stage.shows({ canCommit: true, canProve: false, problems, alerts: disagreeing });
  await stage.cluster.converged();
  await logged(stage, "results-differ");
});
