// How calls end without a result, and what each ending promises about the command.
import assert from "node:assert/strict";
import { getEventListeners } from "node:events";
import { existsSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { pathToFileURL } from "node:url";
import { ConfigError, connect, DestinyError, KvClient } from "destiny-bft";
import { execute, fails, ROOT, run, scratch, succeeds } from "../support/cli.js";
import { createCluster, startCluster } from "../support/cluster.js";
import { until } from "../support/net.js";

const notRun = (code) => ({ name: "NotRunError", outcome: "not-run", code });
const unknown = (code) => ({ name: "OutcomeUnknownError", outcome: "unknown", code });
const readJson = (path) => JSON.parse(readFileSync(path, "utf8"));

const dir = scratch();
const [gate, reached] = [join(dir, "gate"), join(dir, "reached")];
let cluster;
before(async () => {
  // The store, except that a command which mentions "gated" waits while the gate's file exists.
  const app = join(dir, "gated.mjs");
  writeFileSync(
    app,
    `import { existsSync, writeFileSync } from "node:fs";
    import { kvApp } from "${pathToFileURL(join(ROOT, "dist/index.js"))}";
    function execute(command, context) {
      while (Buffer.from(command).includes("gated") && existsSync(${JSON.stringify(gate)})) {
        writeFileSync(${JSON.stringify(reached)}, "");
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 20);
      }
      return kvApp.execute(command, context);
    }
    export default { ...kvApp, execute };`,
  );
  cluster = await startCluster(undefined, { app });
});
after(() => cluster.close());

async function behindGate(action) {
  rmSync(reached, { force: true });
  writeFileSync(gate, "");
  try {
    await action();
  } finally {
    rmSync(gate);
  }
}
const gateReached = () => until("a replica runs the command", () => existsSync(reached));

test("a call that is aborted or times out before it is sent never runs", async () => {
  const kv = new KvClient(await cluster.connect());
  const cause = new Error("enough");
  const signal = AbortSignal.abort(cause);
  await assert.rejects(kv.incr("a", { signal }), { ...notRun("aborted"), cause });

  const controller = new AbortController();
  const calls = Array.from({ length: 50 }, () => kv.incr("a", { signal: controller.signal }));
  controller.abort();
  await Promise.all(calls.map((call) => assert.rejects(call, notRun("aborted"))));

  const lasting = new AbortController().signal;
  assert.equal((await kv.incr("a", { signal: lasting, timeoutMs: 2 ** 40 })).value, 1n);
  assert.deepEqual(getEventListeners(lasting, "abort"), []);
});

test("a call that ends after it was sent has an unknown outcome, and runs once, in order", async () => {
  const clients = [await cluster.connect(), await cluster.connect()];
  const [kv, other] = clients.map((client) => new KvClient(client));
  await Promise.all([kv.get("warm"), other.get("warm")]);
  await behindGate(async () => {
    const controller = new AbortController();
    const endings = [
      assert.rejects(kv.incr("gated", { signal: controller.signal }), unknown("aborted")),
      assert.rejects(kv.incr("gated", { timeoutMs: 200 }), unknown("timeout")),
      assert.rejects(other.get("gated"), unknown("closed")),
    ];
    await gateReached();
    controller.abort();
    await clients[1].close();
    await Promise.all(endings);
  });
  assert.equal((await kv.incr("gated")).value, 3n);
  await assert.rejects(other.get("k"), notRun("closed"));
});

test("the command line exits with 3 when the outcome is unknown", async () => {
  // On a busy machine the time may pass before anything is sent, which rightly gives 1.
  let ending;
  for (let seconds = 1; ending?.code !== 3 && seconds <= 32; seconds *= 2) {
    await behindGate(async () => {
      ending = await run([
        "put",
        "gated-cli",
        "v",
        "--dir",
        cluster.dir,
        "--timeout",
        `${seconds}`,
      ]);
    });
    if (ending.code !== 3) await fails(ending, 1, /did not run|could be reached/);
  }
  await fails(ending, 3, /may have run[^]*Check its effect before you repeat it/);
});

test("a full queue refuses calls as busy, and takes them again once it has drained", async () => {
  const kv = new KvClient(await cluster.connect({ queueBytesMax: 20_000 }));
  const endings = await Promise.allSettled(Array.from({ length: 100 }, () => kv.incr("queue")));
  const refused = endings.flatMap(({ reason }) => reason ?? []);
  assert.ok(refused.length > 0 && refused.length < 100);
  assert.ok(refused.every((error) => error instanceof DestinyError && error.code === "busy"));
  assert.equal((await kv.incr("queue")).value, BigInt(101 - refused.length));
});

test("connect takes objects, and names what is wrong with a file, a key or a cluster", async (t) => {
  const files = { cluster: readJson(cluster.clusterFile), key: readJson(cluster.clientKeyFile) };
  assert.equal((await cluster.connect(files)).publicKey, files.cluster.clients[0].key);
  await assert.rejects(connect({ ...files, cluster: join(dir, "none.json") }), ConfigError);
  await assert.rejects(connect({ cluster: files.key, key: files.cluster }), /the right file/);
  await assert.rejects(connect({ ...files, replica: 3 }), notRun("invalid"));

  const stopped = await createCluster(t);
  await assert.rejects(stopped.connect({ timeoutMs: 200 }), notRun("unavailable"));
  await assert.rejects(connect({ ...files, key: stopped.clientKeyFile }), notRun("unauthorized"));
  files.cluster.rules.window++;
  await assert.rejects(connect(files), notRun("mismatch"));
});

test("a program ends by itself once it has closed its client", async () => {
  const program = `
    import { connect, KvClient } from "destiny-bft";
    const client = await connect({ cluster: process.argv[1], key: process.argv[2] });
    await new KvClient(client).put("k", "v", { timeoutMs: Infinity });
    await client.close();
    const held = process.getActiveResourcesInfo().filter((kind) => /Timeout|TCP/.test(kind));
    console.log(JSON.stringify(held));`;
  const node = [process.execPath, "--input-type=module", "--eval", program];
  const running = execute([...node, cluster.clusterFile, cluster.clientKeyFile], { cwd: ROOT });
  assert.equal(await succeeds(running), "[]\n");
});
