import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { Lifetime } from "../../dist/host/lifetime.js";
import { KvClient, startReplica } from "../../dist/index.js";
import { createCluster, editJson } from "../support/cluster.js";
import { PATIENT } from "../support/load.js";
import { hasIpv6, LOOPBACK } from "../support/net.js";

test("embedded replicas with threads and named peers close, and open again", async (t) => {
  const cluster = await createCluster(t);
  const [address, family] = (await hasIpv6()) ? ["::1", 6] : [LOOPBACK, 4];
  const at = (port) => (family === 6 ? `[${address}]:${port}` : `${address}:${port}`);
  const forClients = editJson(cluster.clusterFile, ({ replicas }) => {
    for (const { id, address } of cluster.replicas) replicas[id].address = at(address.port);
  });
  editJson(cluster.clusterFile, ({ replicas }) => {
    for (const { id, address } of cluster.replicas)
      replicas[id].address = `r${id}.invalid:${address.port}`;
  });
  for (const { dir, address } of cluster.replicas) {
    editJson(join(dir, "replica.json"), (json) =>
      Object.assign(json, { listen: at(address.port), threads: 1 }),
    );
  }
  let lookups = 0;
  const lookup = (_name, _options, done) => {
    if (++lookups <= 12) setImmediate(done, new Error("no such name yet"));
    else setImmediate(done, null, [{ address, family }]);
  };

  for (const expected of [200n, 400n]) {
    const starts = cluster.replicas.map(({ dir }) =>
      startReplica({ dir, lookup, logLevel: "silent" }),
    );
    const replicas = await Promise.all(starts);
    try {
      await assert.rejects(startReplica({ dir: cluster.replicas[0].dir }), /is locked/);
      const client = await cluster.connect({ ...PATIENT, cluster: forClients });
      const kv = new KvClient(client);
      let last;
      for (let round = 0; round < 20; round++) {
        last = (await Promise.all(Array.from({ length: 10 }, () => kv.incr("n")))).at(-1);
      }
      assert.equal(last.value, expected);
      await client.close();
    } finally {
      await Promise.all(replicas.map((replica) => replica.close()));
    }
    await Promise.all(replicas.map(({ closed }) => closed));
  }
});

test("after one event throws no other runs, and everything is closed", async (t) => {
  const life = new Lifetime();
  const [close, later] = [t.mock.fn(), t.mock.fn()];
  const error = new Error("half way");
  life.own(close);
  life.after(2 ** 31, later);
  life.after(10, () => {
    life.after(0, later);
    throw error;
  });
  assert.deepEqual(await life.ended, { error });
  await new Promise(setImmediate);
  assert.deepEqual([close.mock.callCount(), later.mock.callCount()], [1, 0]);
});
