// The chaos run's own parts: its checks can fail, and its partitions cut.
import assert from "node:assert/strict";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { test } from "node:test";
import { Random } from "../../dist/tools/sim/random.js";
import { closed, LOOPBACK, until } from "../support/net.js";
import { Network } from "./network.js";
import { Workload } from "./workload.js";

/** A store in memory. `bugs` may replace its calls. */
async function judge(bugs = () => ({})) {
  const map = new Map();
  const sound = {
    put: async (key, value) => void map.set(key, value),
    get: async (key) => ({ value: map.has(key) ? Buffer.from(map.get(key)) : undefined }),
    del: async (key) => void map.delete(key),
    incr: async (key) => ({ value: map.set(key, String(+(map.get(key) ?? 0) + 1)).get(key) }),
  };
  const workload = new Workload([sound, { ...sound, ...bugs(sound) }], new Random(1), assert.fail);
  await until("it has made calls", () => workload.history.length > 300);
  await workload.stop();
  return workload.check();
}

test("a sound store passes; one that repeats or loses writes does not", async () => {
  assert.ok((await judge()).x > 0);
  const repeats = (kv) => ({ incr: (key) => kv.incr(key).then(() => kv.incr(key)) });
  await assert.rejects(judge(repeats), /Counter \w is \d+ after \d+ increments/);
  await assert.rejects(
    judge(() => ({ put: async () => {} })),
    /not linearizable/,
  );
});

test("a cut holds one direction until it is mended, and a reset closes", async (t) => {
  const server = createServer().listen(0, LOOPBACK);
  const network = new Network();
  t.after(() => (network.close(), server.close()));
  await once(server, "listening");
  const near = connect(await network.relay(0, 1, server.address().port), LOOPBACK);
  const [far] = await once(server, "connection");
  let arrived = "";
  far.on("data", (text) => (arrived += text));

  const mend = network.cut((from) => from === 0);
  near.write("held");
  for (let i = 0; i < 10; i++) await Promise.all([once(near, "data"), far.write("passes")]);
  assert.equal(arrived, "");
  assert.equal(mend(), true);
  assert.equal(network.cut((from) => from === 2)(), false, "no connection leaves host 2");
  await until("it arrives", () => arrived === "held");
  network.cut(() => true, { reset: true });
  await Promise.all([closed(near.resume()), closed(far)]);
});
