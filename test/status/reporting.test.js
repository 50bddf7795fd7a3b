import assert from "node:assert/strict";
import { test } from "node:test";
import { Log } from "../../dist/host/log.js";
import { MonitorServer } from "../../dist/host/monitor/server.js";
import { startReplica } from "../../dist/index.js";
import { createCluster, editJson } from "../support/cluster.js";
import { freePorts, LOOPBACK } from "../support/net.js";

const HOSTILE = "a\u202eb\u009b31m\u2066";
const ESCAPED = String.raw`a\u202eb\u009b31m\u2066`;

test("no probe succeeds before the log has been replayed", async (t) => {
  const [monitor, port] = [new MonitorServer(), await freePorts(1)];
  await monitor.listen({ host: LOOPBACK, port });
  t.after(() => monitor.close());
  for (const path of ["healthz", "readyz"]) {
    const response = await fetch(`http://${LOOPBACK}:${port}/${path}`);
    assert.equal(response.status, 503);
    assert.match(await response.text(), /reading its data/);
  }
});

test("a log line cannot drive a terminal, and still parses to the same text", () => {
  const lines = [];
  new Log({}, "info", { add: (line) => lines.push(line) }).write("warn", "m", { path: HOSTILE });
  assert.ok(lines[0].endsWith(`"path":"${ESCAPED}","msg":"m"}\n`), lines[0]);
  assert.equal(JSON.parse(lines[0]).path, HOSTILE);
});

test("a replica by itself", async (t) => {
  const cluster = await createCluster();
  editJson(cluster.clusterFile, ({ replicas }) => (replicas[1].name = "a\u202eb"));
  const [replica] = cluster.replicas;
  const running = await startReplica({ dir: replica.dir, logLevel: "silent" });
  t.after(() => running.close().then(() => cluster.close()));

  await t.test("gives each queue a metric of one unit, beside the mixed one", async () => {
    const series = [...(await replica.metrics()).keys()];
    const queuesOf = (name) =>
      series
        .filter((text) => text.startsWith(`destiny_queue_${name}{`))
        .map((s) => s.split('"')[1]);
    const renamed = [
      ...queuesOf("items"),
      ...queuesOf("bytes").map((queue) => `${queue}Bytes`),
      ...queuesOf("seconds").map((queue) => `${queue}Ms`),
    ];
    assert.deepEqual(renamed.sort(), queuesOf("depth").sort());
    assert.deepEqual(queuesOf("items"), ["assigns", "unexecutedBlocks"]);
    assert.deepEqual(queuesOf("seconds"), ["signatureWork"]);
  });

  await t.test(
    "shows a name as escapes, and exits 0 from a status that does not check",
    async () => {
      const { code, stdout } = await cluster.cli("status", "--timeout", "60");
      assert.equal(code, 0);
      assert.match(stdout, /The cluster cannot commit[^]*a\\u202eb/);
      const { replicas } = await (await replica.fetch("/status.json")).json();
      assert.deepEqual([replicas[1].name, replicas[1].label], ["a\u202eb", String.raw`a\u202eb`]);
    },
  );
});
