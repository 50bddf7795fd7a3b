// Real replicas on two versions of Node, under load. run.js says where the two are.
import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { execute, run, scratch, succeeds } from "../support/cli.js";
import { CLI, createCluster } from "../support/cluster.js";
import { PATIENT, startLoad } from "../support/load.js";
import { until } from "../support/net.js";
import { MISHAPS } from "./mishaps.js";

const NODES = JSON.parse(process.env.DESTINY_TEST_NODES);
const MODULE = fileURLToPath(new URL("mishaps.js", import.meta.url));

/** Like `startLoad`, for the application of mishaps. Each round has every one, and an increment. */
async function startMishaps(cluster) {
  const client = await cluster.connect(PATIENT);
  let rounds = 0;
  let running = true;
  let failure;
  async function work() {
    while (running) {
      const calls = Object.keys(MISHAPS).map((name) => client.submit(name));
      await Promise.all(calls.map((call) => assert.rejects(call, { code: "application" })));
      const { result } = await client.submit("count");
      assert.equal(Number(new TextDecoder().decode(result)), ++rounds);
    }
  }
  const working = work().catch((error) => (failure = error));
  return {
    async progress() {
      const goal = rounds + 2;
      await until("the client makes progress", () => failure ?? rounds >= goal);
      assert.ifError(failure);
    },
    async finish() {
      running = false;
      await working;
      assert.ifError(failure);
    },
  };
}

class Trial {
  /** The Node that each replica runs on. */
  #nodes = new Map();
  #load;

  constructor(cluster) {
    this.cluster = cluster;
  }

  async run(startCalls) {
    const { cluster } = this;
    const [lone, ...peers] = cluster.replicas;
    await Promise.all(cluster.replicas.map((r) => this.#start(r, NODES[r.id % 2])));
    this.#load = await startCalls(cluster);
    await this.#served();
    await this.#certifySnapshot();
    // Each replays a log that the other version wrote.
    for (const replica of cluster.replicas) await this.#move(replica, NODES[(replica.id + 1) % 2]);

    for (const [own, theirs] of [NODES.toReversed(), NODES]) {
      for (const peer of peers) await this.#move(peer, theirs);
      await this.#certifySnapshot();
      await this.#rejoin(lone, own);
    }
    await this.#load.finish();
    return cluster.converged(cluster.replicas.map(({ id }) => id));
  }

  async #start(replica, node) {
    this.#nodes.set(replica, node);
    await replica.start({ node: node.path });
  }

  /** The clients get answers, and no replica has stopped by itself. */
  async #served() {
    const exits = this.cluster.replicas.filter((r) => this.#nodes.has(r)).map((r) => r.exited);
    const exit = await Promise.race([this.#load.progress(), ...exits]);
    assert.ok(!exit, `A replica exited: ${exit?.stderr}`);
  }

  async #kill(replica) {
    this.#nodes.delete(replica);
    await replica.kill();
    await this.#served();
  }

  async #bringUp(replica, node) {
    await this.#start(replica, node);
    await replica.ready();
    await this.#served();
  }

  async #move(replica, node) {
    if (this.#nodes.get(replica) === node) return;
    await this.#kill(replica);
    await this.#bringUp(replica, node);
  }

  /** Every replica's own snapshot must be the one that is certified. */
  async #certifySnapshot() {
    const { replicas } = this.cluster;
    const count = () => Promise.all(replicas.map((r) => r.steps("snapshot-certified")));
    const before = await count();
    await (await this.cluster.connect(PATIENT)).access.snapshot();
    await until("every replica's snapshot is certified", async () =>
      (await count()).every((certified, id) => certified > before[id]),
    );
  }

  async #rejoin(replica, node) {
    await this.#kill(replica);
    await succeeds(execute([node.path, CLI, "rejoin", "--dir", replica.dir]));
    replica.logs.length = 0;
    await this.#bringUp(replica, node);
    await replica.logged("transfer finished");
  }
}

async function mix(t, options, startCalls) {
  const reports = await new Trial(await createCluster(t, options)).run(startCalls);
  const [{ height, digest }] = reports;
  t.diagnostic(`${reports.length} replicas have digest ${digest} at height ${height}`);
}

test("the store keeps one digest through kills and rejoins", (t) =>
  mix(t, { protocol: "destiny" }, startLoad));

test("so does an application that throws the runtime's errors", (t) =>
  mix(t, { protocol: "dqpbft", app: MODULE }, startMishaps));

test("so does its pack", async (t) => {
  const app = join(scratch(), "mishaps.mjs");
  await succeeds(run(["app", "pack", MODULE, "--out", app]));
  await mix(t, { protocol: "destiny", app }, startMishaps);
});
