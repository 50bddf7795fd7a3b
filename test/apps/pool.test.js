// Node puts small Buffers in shared pools, and each such Buffer reaches its whole pool.
import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { connect, KvClient, startReplica } from "destiny-bft";
import { markPoolSafe } from "../../dist/core/application.js";
import { initCluster } from "../../dist/host/directories/init.js";
import { runCommand } from "../core/support/commands.js";
import { scratch } from "../support/cli.js";
import { freePorts } from "../support/net.js";

for (const version of [1, 2]) {
  test(`what an application is given are Buffers that reach no other bytes (version ${version})`, () => {
    const given = [];
    const execute = (command, { store }) => {
      for (const key of ["a", "b"]) store.put(key, "value");
      const { entries, next } = store.scan({ limit: 1 });
      given.push(command, store.get("a"), entries[0].key, entries[0].value, next);
      return command;
    };
    runCommand(execute, { version, command: Buffer.from("command") });
    assert.deepEqual(given.map(String), ["command", "value", "a", "value", "b"]);
    for (const bytes of given) {
      assert.ok(Buffer.isBuffer(bytes));
      assert.deepEqual([bytes.byteOffset, bytes.buffer.byteLength], [0, bytes.length]);
    }
  });
}

test("only code that is known to need none is spared the copy, and not what wraps it", () => {
  const reach = (command) => Buffer.from(String(command.buffer.byteLength));
  const run = (execute) =>
    Number(Buffer.from(runCommand(execute, { version: 2, command: Buffer.from("1") })));
  markPoolSafe({ execute: reach });
  assert.ok(run(reach) > 1);
  assert.equal(
    run((command) => reach(command)),
    1,
  );
});

/** Makes one pool that is too large to fill, and keeps the size up to which Buffers go there. */
function openPool() {
  const { poolSize } = Buffer;
  const old = Buffer.allocUnsafe(1).buffer;
  Buffer.poolSize = 2 ** 24;
  while (Buffer.allocUnsafe(64).buffer === old);
  Buffer.poolSize = poolSize;
  const pool = Buffer.from(Buffer.allocUnsafe(1).buffer);
  return pool.fill(0);
}

test("making keys, running replicas and calling them puts no secret in the pool", async (t) => {
  const pool = openPool();
  const dir = scratch();
  const made = await initCluster({ dir, basePort: await freePorts(6) });
  for (const each of made.replicaDirs) {
    const replica = await startReplica({ dir: each, logLevel: "silent" });
    t.after(() => replica.close());
  }
  const client = await connect({
    cluster: made.clusterFile,
    key: made.clientKeyFile,
    timeoutMs: 120_000,
  });
  t.after(() => client.close());
  await new KvClient(client).put("k", "v");
  assert.equal(Buffer.allocUnsafe(1).buffer, pool.buffer);
  const seen = pool.toString("latin1");

  const known = readFileSync(made.clusterFile, "utf8");
  const files = readdirSync(dir, { recursive: true }).filter((name) => name.endsWith(".key"));
  assert.equal(files.length, 7);
  for (const file of files) {
    const fields = readFileSync(join(dir, file), "utf8").match(/[\da-f]{64}/g);
    const secrets = fields.filter(
      (hex) => !known.includes(hex) && hex !== made.cluster.fingerprint,
    );
    assert.ok(secrets.length > 0);
    for (const hex of secrets) {
      const forms = [hex, Buffer.from(hex, "hex").toString("latin1")];
      assert.ok(!forms.some((form) => seen.includes(form)), file);
    }
  }
});
