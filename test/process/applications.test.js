import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { KvClient, verifyReceipt } from "../../dist/index.js";
import { createCluster, destiny, startCluster } from "../support/cluster.js";
import { PATIENT, startLoad } from "../support/load.js";
import { until } from "../support/net.js";

const app = fileURLToPath(new URL("fixtures/quirky-app.js", import.meta.url));

test("an application that is random or throws on one replica stops it; a rejoin repairs it", async (t) => {
  const cluster = await startCluster(t, { app });
  const load = await startLoad(cluster);
  const kv = new KvClient(await cluster.connect({ ...PATIENT, replica: 0 }));
  const replica = cluster.replicas[2];
  for (const QUIRK of ["random", "throws"]) {
    await replica.restart({ env: { QUIRK } });
    await replica.ready();
    const { receipt } = await kv.incr(`quirk-${QUIRK}`);
    const { code, stderr } = await replica.exited;
    assert.equal(code, 1);
    const [, height] = /differs .* at height (\d+).*destiny rejoin --dir \S+replica-2/.exec(stderr);
    assert.ok(Number(height) >= verifyReceipt(receipt, cluster.cluster).height);

    assert.equal((await destiny("rejoin", "--dir", replica.dir)).code, 0);
    await replica.start();
    await replica.ready();
    await until("it has caught up", async () => (await cluster.report(2)).height > Number(height));
    await replica.kill("SIGTERM");
  }
  await cluster.start();
  assert.equal((await kv.incr("quirk-throws")).value, 2n);
  await load.finish();
});

test("status says why a replica has stopped that diverged before it could send its share", async (t) => {
  const cluster = await createCluster(t, { app });
  const replica = cluster.replicas[2];
  const slowSyncs = new URL("../slow-hosts/slow-syncs.js", import.meta.url).href;
  await replica.start({ env: { QUIRK: "random" }, nodeFlags: ["--import", slowSyncs] });
  await cluster.start();
  const client = await cluster.connect({ ...PATIENT, replica: 0 });
  const kv = new KvClient(client);
  await kv.incr("first");
  replica.child.send({ syncDelayMs: 500 });
  await once(replica.child, "message");
  await kv.incr("quirk-random");
  assert.match((await replica.exited).stderr, /state differs/);
  const named = ({ cause, replicas }) => cause === "state-differs" && replicas.join() === "2";
  await until("it is named", async () => (await client.status()).problems.some(named), 10_000);
});

test("a command that takes three timeouts slows the cluster, which then settles", async (t) => {
  const cluster = await createCluster(t, { app });
  await Promise.all(cluster.replicas.map((replica) => replica.start({ env: { QUIRK: "slow" } })));
  const load = await startLoad(cluster);
  await load.progress();
  const kv = new KvClient(await cluster.connect(PATIENT));
  assert.equal((await kv.incr("quirk-slow")).value, 1n);
  await until("every owner coordinates, and views stay as they are under load", async () => {
    const before = await Promise.all(cluster.replicas.map(({ id }) => cluster.report(id)));
    await load.progress(100);
    const views = ({ instances }) => instances.map(({ view }) => view).join();
    return (
      before.every((r) => r.coordinating) && views(before[0]) === views(await cluster.report(0))
    );
  });
  await load.finish();
});

test("another version of the application on one replica is refused by name", async (t) => {
  const cluster = await createCluster(t, { app });
  const [first, second, odd] = cluster.replicas;
  await Promise.all([first.start(), second.start(), odd.start({ env: { APP_VERSION: "7" } })]);
  await first.logged("connection refused", ({ detail }) => /is kv version 7 and/.test(detail));
  await odd.logged("peer connection failed", ({ detail }) => /ours is kv version 7/.test(detail));
  assert.match(await (await odd.fetch("/readyz")).text(), /hears 1 of the 2/);
  await odd.restart();
  await odd.ready();
});
