import assert from "node:assert/strict";
import { once } from "node:events";
import { readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { test } from "node:test";
import { connect, KvClient, verifyReceipt } from "destiny-bft";
import { fails, isAlive, run, scratch, startDev, succeeds } from "../support/cli.js";
import { freePorts, LOOPBACK, until } from "../support/net.js";

const REPLICAS = {
  destiny: 3,
  "linear-hybster": 3,
  hybster: 3,
  dqhybster: 3,
  pbft: 4,
  sbft: 4,
  dqpbft: 4,
  dqsbft: 4,
};

async function listens(port) {
  const server = createServer();
  await once(server.listen(port, LOOPBACK), "listening");
  return server;
}

test("dev starts three processes, shows a verified receipt, and Ctrl-C leaves none", async (t) => {
  const cwd = scratch();
  const dev = await startDev(t, [], { cwd });
  assert.equal(new Set(dev.pids).size, 3);
  assert.ok(dev.pids.every((pid) => pid !== dev.child.pid && isAlive(pid)));
  assert.match(dev.output, /^put (\S+) hello: revision \d+\nget \1: hello\nReceipt verified/m);
  assert.match(dev.output, /The signer is software/);
  for (const id of [0, 1, 2]) {
    const response = await fetch(`http://${LOOPBACK}:${dev.basePort + 2 * id + 1}/healthz`);
    assert.equal(response.status, 200, await response.text());
  }

  await t.test("what it suggests works as printed", async () => {
    const lines = [...dev.output.matchAll(/^ {2}destiny (.*)$/gm)];
    assert.equal(lines.length, 4);
    for (const [, line] of lines) await succeeds(run(line.split(" "), { cwd }));
  });

  await t.test("a second one is refused, and the first runs on", async () => {
    await fails(run(["dev"], { cwd }), 1, /did not start/);
    assert.equal(await succeeds(run(["list"], { cwd })), "colour\n");
  });

  assert.equal(await dev.ctrlC(), 0);
  assert.deepEqual(dev.pids.filter(isAlive), []);

  await t.test("it keeps its data, outlives one replica, and takes all with it", async (t) => {
    await fails(run(["dev", "--protocol", "pbft"], { cwd }), 1, /--protocol destiny, not pbft/);
    const again = await startDev(t, [], { cwd, basePort: dev.basePort });
    process.kill(again.pids[2], "SIGKILL");
    const advice = "To bring it back: destiny replica --dir .destiny/replica-2";
    await until("dev reports the death", () => again.output.includes(advice));
    assert.equal(await succeeds(run(["get", "colour", "--timeout", "60"], { cwd })), "green");

    // The replicas hold the pipe too, so it closes only when the last of them has ended.
    const closed = once(again.child, "close");
    again.child.kill("SIGKILL");
    await closed;
  });
});

// test/process/protocols.test.js runs all eight.
for (const protocol of ["hybster", "dqsbft"]) {
  test(`dev runs ${protocol}, for the same client code`, async (t) => {
    const cwd = scratch();
    const dev = await startDev(t, ["--protocol", protocol, "--dir", "."], { cwd });
    assert.equal(dev.pids.length, REPLICAS[protocol]);
    const cluster = join(cwd, "cluster.json");
    const client = await connect({ cluster, key: join(cwd, "client.key") });
    t.after(() => client.close());

    const kv = new KvClient(client);
    const { revision, receipt } = await kv.put("colour", "green");
    assert.equal(verifyReceipt(receipt, cluster).client, client.publicKey);
    assert.deepEqual((await kv.get("colour")).value, new TextEncoder().encode("green"));
    const counts = await Promise.all(Array.from({ length: 200 }, () => kv.incr("visits")));
    counts.forEach(({ value }, i) => assert.equal(value, BigInt(i + 1)));
    const swap = {
      compare: [{ key: "colour", revision }],
      success: [{ op: "del", key: "colour" }],
    };
    assert.equal((await kv.txn(swap)).succeeded, true);
    assert.equal((await kv.txn(swap)).succeeded, false);
    assert.equal((await client.status()).protocol, protocol);

    await client.close();
    assert.equal(await dev.ctrlC(), 0);
    assert.deepEqual(dev.pids.filter(isAlive), []);
  });
}

test("an unknown protocol or too few replicas is refused with the valid choices", async () => {
  const cwd = scratch();
  const choices = Object.keys(REPLICAS).map((name) => `(?=.*[ (]${name}\\b)`);
  for (const [cause, ...args] of [
    ['Unknown protocol "raft"', "dev", "--protocol", "raft"],
    ["destiny needs from 3 to 512 replicas, not 2", "dev", "--replicas", "2"],
    ["dqpbft needs from 4 to", "dev", "--protocol", "dqpbft", "--replicas", "3"],
    ["not 513", "init", "--replicas", "513"],
  ]) {
    await fails(run(args, { cwd }), 2, new RegExp(cause + choices.join("")));
  }
  assert.deepEqual(readdirSync(cwd), []);
});

test("a port in use is named, and no replica is left running", async (t) => {
  const port = await freePorts(6);
  const server = await listens(port + 2);
  t.after(() => server.close());
  // This waits for standard error to close, which a replica left behind would hold open.
  const running = run(["dev", "--base-port", `${port}`], { cwd: scratch() });
  await fails(running, 1, new RegExp(`${port + 2}.* in use[^]*Replica 1 did not start`));
});

test("an application that cannot be loaded is refused before anything is created", async () => {
  const cwd = scratch();
  writeFileSync(join(cwd, "broken.mjs"), "export default {");
  writeFileSync(join(cwd, "empty.mjs"), "export const app = {};");
  await fails(run(["dev", "--app", "none.js"], { cwd }), 1, /no file .*none\.js\. Give --app/);
  await fails(run(["dev", "--app", "broken.mjs"], { cwd }), 1, /Cannot load broken\.mjs/);
  await fails(run(["dev", "--app", "empty.mjs"], { cwd }), 1, /export default defineApp/);
  assert.deepEqual(readdirSync(cwd).sort(), ["broken.mjs", "empty.mjs"]);

  for (const name of ["app.cjs", "app.mjs"])
    writeFileSync(join(cwd, name), 'import "destiny-bft";');
  await fails(run(["dev", "--app", "app.cjs"], { cwd }), 1, /Rename it to end in \.mjs/);
  await fails(run(["dev", "--app", "app.mjs"], { cwd }), 1, /Install destiny-bft in its folder/);
  writeFileSync(join(cwd, "app.mjs"), 'import "destiny-bft/app";');
  await fails(run(["dev", "--app", "app.mjs"], { cwd }), 1, /Install destiny-bft in its folder/);
});

test("init writes a cluster's files, says what is trusted, and never overwrites", async () => {
  const dir = join(scratch(), "a b", "é");
  const printed = await succeeds(run(["init", "--dir", dir, "--base-port", "9000"]));
  assert.match(printed, /read, rolled back or cloned/);
  const names = ["client.key", "cluster.json", "replica-0", "replica-1", "replica-2"];
  assert.deepEqual(readdirSync(dir).sort(), names);
  assert.equal(statSync(join(dir, "client.key")).mode & 0o777, 0o600);
  const before = readFileSync(join(dir, "cluster.json"), "utf8");
  const addresses = JSON.parse(before).replicas.map(({ address }) => address);
  assert.deepEqual(addresses, ["127.0.0.1:9000", "127.0.0.1:9002", "127.0.0.1:9004"]);

  await fails(run(["init", "--dir", dir]), 1, /never overwrites/);
  assert.equal(readFileSync(join(dir, "cluster.json"), "utf8"), before);
});
