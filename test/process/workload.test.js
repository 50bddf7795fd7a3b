import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { KvClient } from "../../dist/index.js";
import { startCluster } from "../support/cluster.js";
import { PATIENT } from "../support/load.js";

/** The paper's workload: random 20-byte keys and 512-byte values, through every replica. */
async function writeThroughAll(cluster, writes, inFlight) {
  const clients = cluster.replicas.map(({ id }) => cluster.connect({ ...PATIENT, replica: id }));
  const stores = (await Promise.all(clients)).map((client) => new KvClient(client));
  const revisions = new Set();
  const sample = [];
  let started = 0;
  async function work(kv) {
    while (started++ < writes) {
      const bytes = randomBytes(532);
      const [key, value] = [bytes.subarray(0, 20), bytes.subarray(20)];
      revisions.add((await kv.put(key, value)).revision);
      if (revisions.size % 500 === 0) sample.push({ key, value });
    }
  }
  await Promise.all(Array.from({ length: inFlight }, (_, i) => work(stores[i % stores.length])));

  assert.equal(revisions.size, writes);
  await cluster.converged();
  for (const replica of cluster.replicas) {
    const metrics = await replica.metrics();
    assert.equal(metrics.get("destiny_commands_total"), writes);
    const fairShare = (writes * 532) / cluster.replicas.length;
    assert.ok(metrics.get("destiny_proposed_bytes_total") > fairShare / 20, "it carried batches");
  }
  const read = await Promise.all(sample.map(({ key }) => stores[0].get(key)));
  assert.ok(read.every(({ value }, i) => sample[i].value.equals(value)));
}

test("40,000 overlapping writes through three coordinators end in one digest", async (t) => {
  await writeThroughAll(await startCluster(t), 40_000, 3000);
});

test("seven replicas share the work and end in one digest", async (t) => {
  await writeThroughAll(await startCluster(t, { replicas: 7 }), 7000, 700);
});

test("ten times what the queues hold is answered with busy, and causes no view change", async (t) => {
  const queueBytes = 64 * 1024;
  // The timeout is long so that a loaded test machine is not what changes a view.
  const cluster = await startCluster(t, { tuning: { queueBytes, timeoutMs: 5000 } });
  const clients = Array.from({ length: 30 }, (_, i) =>
    cluster.connect({ ...PATIENT, replica: i % 3 }),
  );
  const value = randomBytes(queueBytes / 8);
  await Promise.all(
    (await Promise.all(clients)).map(async (client, i) => {
      const kv = new KvClient(client);
      for (let round = 0; round < 3; round++) {
        const puts = Array.from({ length: 8 }, () => kv.put(`value-${i}`, value));
        await Promise.all([...puts, kv.incr("rounds")]);
      }
    }),
  );
  assert.equal((await new KvClient(await clients[0]).incr("rounds")).value, 91n);
  for (const { instances } of await cluster.converged()) {
    assert.ok(instances.every(({ view }) => view === 0));
  }
  for (const replica of cluster.replicas) assert.ok((await replica.steps("busy")) > 0);
});
