// An application's upgrade on real processes, by docs/upgrades.md.
import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { createCluster, destiny } from "../support/cluster.js";

/** Version 2 adds the command "double", which version 1 refuses. */
function tally(dir, version, knowsDouble = version > 1) {
  const file = join(dir, `tally-${version}-${knowsDouble}.mjs`);
  const source = `export default { name: "tally", version: ${version}, execute(bytes, { store }) {
    const [command, n] = [String(bytes), Number(String(store.get("n") ?? 0))];
    if (command === "add") store.put("n", String(n + 1));
    else if (command === "double" && ${knowsDouble}) store.put("n", String(2 * n));
    else throw new Error("unknown command");
    return store.get("n");
  } };`;
  writeFileSync(file, source);
  return file;
}

test("a command that was refused stays refused, through an upgrade and a later rejoin", async (t) => {
  const cluster = await createCluster(t);
  const start = (version) => {
    for (const replica of cluster.replicas) replica.app = tally(cluster.dir, version);
    return cluster.start();
  };
  await start(1);
  const client = await cluster.connect({ timeoutMs: 60_000 });
  const call = async (command) => Buffer.from((await client.submit(command)).result).toString();
  assert.equal(await call("add"), "1");
  await assert.rejects(call("double"), /unknown command/);
  for (const { code } of await cluster.killAll("SIGTERM")) assert.equal(code, 0);

  await start(2);
  assert.equal(await call("add"), "2");
  assert.equal(await call("double"), "4");

  const last = cluster.replicas[2];
  await last.kill();
  assert.equal((await destiny("rejoin", "--dir", last.dir)).code, 0);
  await cluster.start();
  await cluster.converged();
  await last.logged("application upgraded");
});

test("after a kill, other code is refused with the way back, and the earlier code goes on", async (t) => {
  const cluster = await createCluster(t, { tuning: { timeoutMs: 300 } });
  const startAll = (app, nodeFlags) =>
    Promise.allSettled(cluster.replicas.map((replica) => replica.start({ app, nodeFlags })));
  const unwritten = new URL("fixtures/unwritten-state.js", import.meta.url).href;
  await startAll(tally(cluster.dir, 1), ["--import", unwritten]);
  const client = await cluster.connect({ timeoutMs: 60_000 });
  await client.submit("add");
  await assert.rejects(client.submit("double"), /unknown command/);
  await cluster.converged();
  // Its votes have every replica's record of the refusal synced.
  await client.submit("add");
  await cluster.converged();
  await cluster.killAll();

  for (const [app, advice] of [
    [tally(cluster.dir, 2), /from version 1 to version 2 yet.*Start every replica with version 1/],
    [tally(cluster.dir, 1, true), /ran again after the restart.*give the new code a new version/],
  ]) {
    await startAll(app);
    const { code, stderr } = await Promise.race(cluster.replicas.map(({ exited }) => exited));
    assert.equal(code, 1);
    assert.match(stderr, advice);
    await Promise.all(cluster.replicas.map((replica) => replica.stop()));
  }

  await startAll(tally(cluster.dir, 1));
  assert.equal(Buffer.from((await client.submit("add")).result).toString(), "3");
});
