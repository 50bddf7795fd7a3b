import assert from "node:assert/strict";
import { connect } from "node:net";
import { test } from "node:test";
import { DescriptorBudget } from "../../dist/host/descriptors.js";
import { KvClient } from "../../dist/index.js";
import { createCluster } from "../support/cluster.js";
import { LOOPBACK, until } from "../support/net.js";

const LIMIT = 256;

test("a crowd on both ports leaves a replica the descriptors for its files and peers", async (t) => {
  const cluster = await createCluster(t, { rules: { snapshotLogBytes: 256 * 1024 } });
  const [crowded, peer] = cluster.replicas;
  await crowded.start({ wrapper: ["sh", "-c", `ulimit -n ${LIMIT} && exec "$@"`, "sh"] });
  const { descriptors, clientConnections } = await crowded.logged("replica started");
  assert.equal(descriptors, LIMIT);
  const early = new KvClient(await cluster.connect({ replica: 0, timeoutMs: 60_000 }));

  const links = [];
  const leave = () => links.forEach((link) => link.close());
  t.after(leave);
  let refusal;
  while (!refusal && links.length < LIMIT) {
    refusal = await new Promise((resolve) => {
      links.push(cluster.dial(0, { onOpen: () => resolve(), onClose: resolve, onMessage() {} }));
    });
  }
  assert.deepEqual([refusal.code, links.length], ["busy", clientConnections]);
  const { port } = crowded.address;
  const strangers = Array.from({ length: 2 * LIMIT }, (_, i) =>
    connect(port + (i % 2), LOOPBACK)
      .on("error", () => {})
      .resume(),
  );
  t.after(() => strangers.forEach((socket) => socket.destroy()));
  await until(
    "most are closed",
    () => strangers.filter(({ closed }) => !closed).length < LIMIT / 4,
  );

  // With the third replica down, nothing commits unless the crowded one links and writes.
  await peer.start();
  for (let i = 0; i < 8; i++) await early.put(`k${i}`, Buffer.alloc(100_000, i));
  await until("it has a snapshot", async () =>
    (await crowded.metrics()).get("destiny_snapshot_height"),
  );
  await peer.stop();

  const refused = async () =>
    (await crowded.metrics()).get('destiny_refused_connections_total{reason="busy"}');
  const before = await refused();
  const late = cluster.connect({ replica: 0, timeoutMs: 60_000 });
  await until("a late client is refused", async () => (await refused()) > before + 1);
  leave();
  await late;
  assert.ok(crowded.running);
});

test("replicas in one process divide its descriptors", (t) => {
  const budgetOf = () => Object.assign(new DescriptorBudget(2, 0), { limit: 1024 });
  const first = budgetOf();
  t.after(() => first.close());
  const alone = first.clients.connections;
  const second = budgetOf();
  assert.ok(first.clients.connections + second.clients.connections < alone && alone < 1024);
  second.close();
  assert.equal(first.clients.connections, alone);
});
