// The disk under a state of version 2: too little of it, and giving it back.
import assert from "node:assert/strict";
import { test } from "node:test";
import { KIB, MIB } from "../../dist/formats/limits.js";
import { until } from "../support/net.js";
import { checkRows, clusterWithRows, filesOf, forRows, putRows } from "./stored.js";

const FAILING_DISK = new URL("fixtures/failing-disk.js", import.meta.url).href;

test("an idle cluster gives back the room of all that was deleted", async (t) => {
  const { cluster, kv } = await clusterWithRows(t, 0, { rules: { snapshotLogBytes: 512 * KIB } });
  // Long keys make the index as large as the segments.
  const key = (i) => String(i).padEnd(500, "k");
  const bytesOf = (part) =>
    cluster.replicas.map((one) => filesOf(one, part).reduce((sum, { size }) => sum + size, 0));
  await forRows(kv, 0, 6000, (i) => ({ op: "put", key: key(i), value: "v".repeat(500) }));
  await until(
    "it is stored",
    () => Math.min(...bytesOf("state"), ...bytesOf("snapshots")) > 3 * MIB,
  );

  await forRows(kv, 0, 6000, (i) => ({ op: "del", key: key(i) }));
  await until("the room is back", () => {
    const sizes = { state: bytesOf("state"), snapshots: bytesOf("snapshots") };
    assert.ok(Math.max(...Object.values(sizes).flat()) < MIB, JSON.stringify(sizes));
    return true;
  });

  await cluster.killAll();
  await cluster.start();
  assert.deepEqual((await kv.list("")).entries, []);
});

test("disks that fill while segments are written lose nothing", async (t) => {
  const { cluster, kv } = await clusterWithRows(t, 200);
  const options = { nodeFlags: ["--import", FAILING_DISK], env: { DISK_FAULT: "segments" } };
  await Promise.all(cluster.replicas.map((replica) => replica.restart(options)));
  await putRows(kv, 200, 400);

  const exits = cluster.replicas.map((replica) => replica.kill("SIGUSR2"));
  const writing = putRows(kv, 400, 900);
  // The last may be left without a quorum before it has run the block.
  const stopped = () => cluster.replicas.filter(({ running }) => !running);
  await until("a quorum has stopped", () => stopped().length >= 2);
  for (const { id } of stopped()) {
    const { code, stderr } = await exits[id];
    assert.equal(code, 1);
    assert.match(stderr, /Cannot write \S+\.chunk\.tmp: ENOSPC.*Make room/);
  }

  await Promise.all(cluster.replicas.map((replica) => replica.restart()));
  await writing;
  await checkRows(kv, 900);
  await cluster.converged();
  const logs = cluster.replicas.flatMap(({ logs }) => logs);
  assert.deepEqual(
    logs.filter(({ msg }) => /damaged/.test(msg)),
    [],
  );
});
