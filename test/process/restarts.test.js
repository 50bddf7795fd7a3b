import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { KvClient } from "../../dist/index.js";
import { createCluster, startCluster } from "../support/cluster.js";
import { PATIENT, startLoad } from "../support/load.js";
import { startRelay, until } from "../support/net.js";

test("every acknowledged write is there after SIGKILL of all under load", async (t) => {
  const cluster = await startCluster(t);
  const load = await startLoad(cluster, { inFlight: 32, pauseMs: 0 });
  const client = await cluster.connect(PATIENT);
  const kv = new KvClient(client);
  const acknowledged = [];
  const writers = Array.from({ length: 64 }, async (_, writer) => {
    for (let i = 0; ; i++) {
      await kv.put(`${writer}/${i}`, `${writer}/${i}`);
      acknowledged.push(`${writer}/${i}`);
    }
  });
  const abandoned = Promise.allSettled(writers);
  await until("writes are flowing", () => acknowledged.length > 1000);
  await cluster.killAll();
  // With its client gone, nothing can send a lost write again.
  await client.close();
  await abandoned;

  const [first, second, third] = cluster.replicas;
  await third.start();
  await sleep(300);
  await second.start();
  await load.progress();
  await first.start();
  const reader = new KvClient(await cluster.connect(PATIENT));
  const values = await Promise.all(acknowledged.map((key) => reader.get(key)));
  assert.deepEqual(
    values.map(({ value }) => new TextDecoder().decode(value)),
    acknowledged,
  );
  await load.finish();
});

test("replicas stop cleanly in turn under load, and coordinate again", async (t) => {
  const cluster = await startCluster(t);
  const load = await startLoad(cluster);
  for (const [id, signal] of ["SIGTERM", "SIGINT", "SIGTERM"].entries()) {
    const replica = cluster.replicas[id];
    await load.progress();
    assert.deepEqual(await replica.kill(signal), { code: 0, signal: null, stderr: "" });
    assert.equal(replica.logs.at(-1).msg, "replica stopped");
    await replica.start();
    await replica.ready();
  }
  for (const { id } of cluster.replicas) {
    await until(`replica ${id} coordinates`, async () => (await cluster.report(id)).coordinating);
  }
  await load.finish();

  for (const { dir, logs } of cluster.replicas) {
    const { identity, shares } = JSON.parse(readFileSync(`${dir}/replica.key`, "utf8"));
    const { seed, share } = JSON.parse(readFileSync(`${dir}/signer/signer.key`, "utf8"));
    for (const secret of [identity, shares.execution, seed, share]) {
      assert.match(secret, /^[0-9a-f]{64}$/);
      assert.ok(!JSON.stringify(logs).includes(secret));
    }
  }
});

test("a replica paused under heavy writes costs its peers a bounded queue, and votes again", async (t) => {
  const cluster = await startCluster(t, { rules: { snapshotLogBytes: 8 << 20 } });
  const [first, second, paused] = cluster.replicas;
  const load = await startLoad(cluster);
  await load.progress();
  paused.pause();
  const kv = new KvClient(await cluster.connect({ ...PATIENT, replica: 0 }));
  const value = Buffer.alloc(1 << 20, 1);
  for (let i = 0; i < 50; i++) await kv.put(`large-${i % 4}`, value);
  assert.ok((await first.metrics()).get('destiny_peer_queue_bytes{peer="2"}') < 40 << 20);
  paused.resume();
  await paused.ready();
  await second.kill();
  await load.progress();
  await load.finish();
});

test("a client whose traffic is swallowed moves, and says unknown if it cannot", async (t) => {
  const cluster = await startCluster(t);
  const relays = await Promise.all(
    cluster.replicas.map(({ address }) => startRelay(t, address.port)),
  );
  const file = JSON.parse(readFileSync(cluster.clusterFile, "utf8"));
  for (const [id, { port }] of relays.entries()) file.replicas[id].address = `127.0.0.1:${port}`;
  const kv = new KvClient(await cluster.connect({ ...PATIENT, cluster: file, replica: 1 }));
  assert.equal((await kv.incr("n")).value, 1n);
  relays[1].swallow = true;
  assert.equal((await kv.incr("n")).value, 2n);
  assert.ok(relays[1].swallowedBytes > 0, "the client had left replica 1 before");
  for (const relay of relays) relay.swallow = true;
  await assert.rejects(kv.incr("n", { timeoutMs: 500 }), { outcome: "unknown" });
});

test("a replica exits when the parent that spawned it goes away", async (t) => {
  const [replica] = (await createCluster(t)).replicas;
  await replica.start();
  replica.child.disconnect();
  assert.deepEqual(await replica.exited, { code: 0, signal: null, stderr: "" });
});
