import assert from "node:assert/strict";
import { test } from "node:test";
import { connect, KvClient } from "../../dist/index.js";
import { startCluster } from "../support/cluster.js";
import { PATIENT } from "../support/load.js";
import { until } from "../support/net.js";

const SESSIONS = 96;
const SEATS = 32;
const AT_ONCE = 8;
/** The log and the state may each have begun another file. */
const FILES_SLACK = 4;

test("many short sessions leave no connection, descriptor or queue behind", async (t) => {
  const cluster = await startCluster(t, { rules: { sessionsPerKey: SEATS } });
  const options = { ...PATIENT, cluster: cluster.clusterFile, key: cluster.clientKeyFile };
  async function session() {
    const client = await connect(options);
    try {
      return (await new KvClient(client).incr("sessions")).value;
    } finally {
      await client.close();
    }
  }
  const idle = (replica) =>
    until(`replica ${replica.id} holds nothing for a client`, async () => {
      const metrics = await replica.metrics();
      const held = [...metrics].filter(
        ([name, value]) =>
          /^destiny_(client_connections$|handshakes|queue_depth)/.test(name) && value > 0,
      );
      assert.deepEqual(held, []);
      return metrics;
    });

  await session();
  const before = await Promise.all(cluster.replicas.map(idle));
  for (let done = 0; done < SESSIONS; done += AT_ONCE) {
    await Promise.all(Array.from({ length: AT_ONCE }, session));
  }
  assert.equal(await session(), BigInt(SESSIONS + 2));
  await cluster.converged();

  for (const replica of cluster.replicas) {
    const after = await idle(replica);
    assert.equal(await replica.steps("session-evicted"), SESSIONS + 2 - SEATS);
    if (process.platform !== "linux") continue;
    const [was, now] = [before[replica.id], after].map((m) => m.get("process_open_fds"));
    assert.ok(was > 0 && now <= was + FILES_SLACK, `${was} descriptors became ${now}`);
  }
});
