// Real replica processes on loopback, each of which may run another build.
import assert from "node:assert/strict";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { ReplicaProcess } from "../support/cluster.js";
import { freePorts, LOOPBACK } from "../support/net.js";

/** Two for each replica of the largest cluster that `init` makes by default. */
const PORTS = 8;
/** Longer than any wait of the test, so that a stall is reported as one. */
const CALL_TIMEOUT_MS = 600_000;

export class MixedCluster {
  dir = mkdtempSync(join(tmpdir(), "destiny-mixed-"));
  clusterFile = join(this.dir, "cluster.json");
  /** Each also has `build`, which it runs or last ran. */
  replicas = [];
  #clients = [];
  #stopping = new Set();
  #closed = false;
  #fail;

  /** A replica that ends without having been stopped is reported to `fail`. */
  constructor(fail) {
    this.#fail = fail;
  }

  get running() {
    return this.replicas.filter((replica) => replica.running);
  }

  async init(build, protocol) {
    const basePort = await freePorts(PORTS);
    await build.run("init", "--dir", this.dir, "--protocol", protocol, "--base-port", basePort);
    const { replicas } = JSON.parse(readFileSync(this.clusterFile, "utf8"));
    this.replicas = replicas.map((_, id) => {
      const address = { host: LOOPBACK, port: basePort + 2 * id };
      return new ReplicaProcess(id, join(this.dir, `replica-${id}`), address);
    });
  }

  async start(replica, build = replica.build) {
    assert.ok(!this.#closed, "The cluster is closed");
    replica.build = build;
    this.#stopping.delete(replica);
    await replica.start({ cli: build.cli });
    void replica.exited.then(({ code, signal, stderr }) => {
      if (this.#closed || this.#stopping.has(replica)) return;
      const who = `Replica ${replica.id}, of the ${build.name},`;
      this.#fail(new Error(`${who} exited ${code ?? signal}: ${stderr.trim()}`));
    });
  }

  async stop(replica) {
    this.#stopping.add(replica);
    const { code, signal, stderr } = await replica.kill("SIGTERM");
    assert.equal(code, 0, `Replica ${replica.id} stopped with ${code ?? signal}: ${stderr}`);
  }

  /** An admin's client from this build's library. It is closed with the cluster. */
  async connect(build, options) {
    const client = await build.library.connect({
      cluster: this.clusterFile,
      key: join(this.dir, "client.key"),
      timeoutMs: CALL_TIMEOUT_MS,
      ...options,
    });
    this.#clients.push(client);
    return client;
  }

  async close() {
    this.#closed = true;
    await Promise.allSettled(this.#clients.map((client) => client.close()));
    await Promise.all(this.replicas.map((replica) => replica.stop()));
    rmSync(this.dir, { recursive: true, force: true, maxRetries: 3 });
  }
}
