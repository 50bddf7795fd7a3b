import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { pathToFileURL } from "node:url";
import { startReplica } from "destiny-bft";
import { run, scratch, succeeds } from "../support/cli.js";
import { createCluster } from "../support/cluster.js";
import { PATIENT } from "../support/load.js";
import { project } from "../support/project.js";

/** One application, beside a release of its library that words a refusal in this way. */
function sources(wording) {
  return project({
    "app.ts": `import check from "checker";
      export default { name: "orders", version: 1, execute: (order: Uint8Array) => check(order) };`,
    "node_modules/checker/index.js": `module.exports = () => { throw new Error("${wording}"); };`,
  });
}

async function pack(cwd) {
  const file = join(scratch(), "orders.mjs");
  const printed = await succeeds(run(["app", "pack", "app.ts", "--out", file], { cwd }));
  return { file, hash: printed.trim() };
}

test("members with two releases of a library refuse each other, and run nothing until they agree", async (t) => {
  const [newer, older] = await Promise.all(
    ["expected a number", "not a number"].map(sources).map(pack),
  );
  const cluster = await createCluster(t, { protocol: "dqpbft" });
  const { replicas } = cluster;
  await Promise.all(
    replicas.map((each) => each.start({ app: (each.id < 2 ? newer : older).file })),
  );
  const client = await cluster.connect({ ...PATIENT, replica: 0 });
  const refused = client.submit("malformed").catch((error) => error);

  for (const { id } of replicas) {
    const [here, there] = id < 2 ? [newer, older] : [older, newer];
    const both = `the pack ${there.hash} and ours is the pack ${here.hash}`;
    await replicas[id].logged("peer connection failed", ({ detail }) => detail.includes(both));
  }
  for (const { id } of replicas) assert.equal((await cluster.report(id)).height, 0);

  // A pack has the same hash in a program that embeds its replica.
  await replicas[2].kill("SIGTERM");
  const { default: app } = await import(pathToFileURL(newer.file));
  const embedded = await startReplica({ dir: replicas[2].dir, app, logLevel: "silent" });
  try {
    assert.equal((await refused).message, "expected a number");
    await cluster.converged([0, 1, 2]);
    assert.equal((await cluster.report(3)).height, 0);
  } finally {
    await embedded.close();
  }
});

test("a replica runs TypeScript that is not packed, and stops when it is asked to", async (t) => {
  const cluster = await createCluster(t, { app: join(sources("no"), "app.ts") });
  const [replica] = cluster.replicas;
  await replica.start();
  const { app, pack: hash } = await replica.logged("replica started");
  assert.deepEqual([app, hash], ["orders 1", undefined]);
  assert.deepEqual(await replica.kill("SIGTERM"), { code: 0, signal: null, stderr: "" });
});
