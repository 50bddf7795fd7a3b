import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { KvClient } from "../../dist/index.js";
import { fails, succeeds } from "../support/cli.js";
import { destiny, startCluster } from "../support/cluster.js";
import { PATIENT } from "../support/load.js";

test("an admin moves the primary, and nobody else can", async (t) => {
  const cluster = await startCluster(t);
  const admin = await cluster.connect(PATIENT);
  const keyFile = join(cluster.dir, "writer.key");
  const [key] = /\b[0-9a-f]{64}\b/.exec(await succeeds(destiny("keygen", keyFile)));
  await admin.access.add({ key, name: "writer", role: "writer" });
  const [{ primary }] = await cluster.converged();
  // Not the next in turn, whom any view change would bring.
  const target = (primary + 2) % 3;

  await Promise.all([
    fails(cluster.cli("primary", `${target}`, "--key", keyFile), 1, /only an admin may move/),
    fails(cluster.cli("primary", "3"), 1, /There is no replica 3\. Give an id from 0 to 2/),
    fails(cluster.cli("primary", "first"), 2, /whole number/),
  ]);
  assert.notEqual((await admin.status()).primary, target);

  const output = await succeeds(cluster.cli("primary", `${target}`, "--timeout", "60"));
  assert.equal(output, `Replica ${target} is the primary.\n`);
  await Promise.all(
    cluster.replicas.map((replica) =>
      replica.logged("view changed", ({ instance, leader }) => instance === 3 && leader === target),
    ),
  );
  assert.equal((await new KvClient(admin).incr("n")).value, 1n);
});
