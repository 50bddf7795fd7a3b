// The cluster as hosts that can be hurt: a replica, on every other host a separate signer, and relays.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { usesSigner } from "../../dist/formats/protocols.js";
import { DEFAULT_SIGNER_SOCKET } from "../../dist/host/directories/replica-dir.js";
import { CLI, editJson } from "../support/cluster.js";

/** Has the interface of `ReplicaProcess`, as far as `Service` needs it. */
class SignerProcess {
  exited = Promise.resolve();

  constructor(dir) {
    this.dir = dir;
  }

  async start() {
    const stdio = ["ignore", "pipe", "pipe", "ipc"];
    const child = (this.child = spawn(process.execPath, [CLI, "signer", "--dir", this.dir], {
      stdio,
    }));
    let stderr = "";
    child.stderr.on("data", (text) => (stderr += text));
    this.exited = once(child, "close").then(([code, signal]) => ({ code, signal, stderr }));
    await Promise.race([once(child.stdout, "data"), this.exited]);
  }

  stop() {
    this.child?.kill("SIGKILL");
    return this.exited;
  }
}

/** A process that must not end unless it is killed. */
class Service {
  #name;
  #program;
  #fail;

  constructor(name, program, fail) {
    this.#name = name;
    this.#program = program;
    this.#fail = fail;
  }

  async start() {
    const started = this.#program.start();
    void this.#program.exited.then(({ code, signal, stderr }) => {
      if (signal === "SIGKILL" && this.killed) return;
      this.#fail(new Error(`${this.#name} stopped by itself (${signal ?? code}): ${stderr}`));
    });
    this.killed = false;
    await started;
  }

  kill() {
    this.killed = true;
    return this.#program.stop();
  }

  signal(name) {
    if (!this.#program.child?.kill(name)) throw new Error(`${this.#name} was down before ${name}`);
  }
}

export async function createHosts(cluster, network, fail) {
  const hosts = [];
  for (const replica of cluster.replicas) {
    const { id, dir } = replica;
    const clusterFile = await cluster.routeThrough(network, id);
    const host = { id, clusterFile, replica: new Service(`Replica ${id}`, replica, fail) };
    if (usesSigner(cluster.cluster.protocol) && id % 2 === 0) {
      editJson(join(dir, "replica.json"), (json) => (json.signerSocket = DEFAULT_SIGNER_SOCKET));
      host.signer = new Service(`Signer ${id}`, new SignerProcess(dir), fail);
    }
    hosts.push({ ...host, services: [host.signer ?? [], host.replica].flat() });
  }
  return hosts;
}
