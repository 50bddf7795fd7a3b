import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { test } from "node:test";
import { loadClientKey } from "../../dist/files/client-key.js";
import { MIB } from "../../dist/formats/limits.js";
import { KvClient } from "../../dist/index.js";
import { createCluster, editJson } from "../support/cluster.js";
import { closed, until } from "../support/net.js";
import { frame, openRaw } from "./raw.js";

test("replicas with threads serve through bad input, a kill and a restart, and stop cleanly", async (t) => {
  const cluster = await createCluster(t);
  for (const { dir } of cluster.replicas) {
    editJson(join(dir, "replica.json"), (settings) => (settings.threads = 1));
  }
  await cluster.start();
  const [first, second] = cluster.replicas;
  const kv = new KvClient(await cluster.connect({ replica: 1, timeoutMs: 60_000 }));
  const values = new Map();
  async function write(round) {
    const sizes = [MIB, 20_000, ...Array(200).fill(500)];
    await Promise.all(
      sizes.map((bytes, i) => {
        values.set(`${round}/${i}`, randomBytes(bytes));
        return kv.put(`${round}/${i}`, values.get(`${round}/${i}`));
      }),
    );
  }

  const { seed } = loadClientKey(cluster.clientKeyFile);
  const badInputs = [Buffer.of(255, 255, 255, 255), frame(Buffer.alloc(100_000, 255))];
  const misbehave = async (input) => {
    const { socket } = await openRaw(cluster, second.id, seed);
    socket.write(input);
    await closed(socket);
  };
  await Promise.all([write("a"), ...badInputs.map(misbehave)]);
  await until("the metrics show it", async () => {
    const metrics = await second.metrics();
    const refused = (reason) =>
      metrics.get(`destiny_refused_connections_total{reason="${reason}"}`);
    const sent = metrics.get('destiny_peer_sent_bytes_total{peer="0"}');
    return refused("malformed") === 1 && refused("oversized") === 1 && sent > MIB;
  });

  await first.kill();
  await write("b");
  await first.start();
  await write("c");
  await cluster.converged();
  const reader = new KvClient(await cluster.connect({ replica: 0, timeoutMs: 60_000 }));
  await Promise.all(
    [...values].map(async ([key, value]) =>
      assert.ok(value.equals((await reader.get(key)).value), key),
    ),
  );
  for (const { code, stderr } of await cluster.killAll("SIGTERM")) {
    assert.deepEqual([code, stderr], [0, ""]);
  }
});
