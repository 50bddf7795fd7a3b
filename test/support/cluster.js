// A cluster of real replica processes, in a temporary directory and on free loopback ports.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { copyFileSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { loadClientKey } from "../../dist/files/client-key.js";
import { replicasMin } from "../../dist/formats/protocols.js";
import { initCluster } from "../../dist/host/directories/init.js";
import { createCredentials, dialReplica } from "../../dist/net/client-link.js";
import { run } from "./cli.js";
import { freePorts, LOOPBACK, until } from "./net.js";
import { NODE_FLAGS } from "./node-flags.js";

export const CLI = fileURLToPath(new URL("../../dist/cli/main.js", import.meta.url));

/** Runs `destiny ...args` to its end, and gives `{ code, stdout, stderr }`. */
export const destiny = (...args) => run(args);

export function editJson(file, change) {
  const json = JSON.parse(readFileSync(file, "utf8"));
  change(json);
  writeFileSync(file, JSON.stringify(json));
  return json;
}

/** One replica's process. It exits by itself if the test's process dies. */
export class ReplicaProcess {
  /** Parsed log lines, over all its runs. */
  logs = [];
  /** Resolves with `{ code, signal, stderr }` when the present run ends. */
  exited = Promise.resolve();
  child;

  constructor(id, dir, address, app) {
    Object.assign(this, {
      id,
      dir,
      address,
      app,
      url: `http://${address.host}:${address.port + 1}`,
    });
  }

  get running() {
    return this.child !== undefined;
  }

  /**
   * Resolves once it listens; rejects with its standard error if it exits first. `wrapper` is a
   * command that execs its arguments, `nodeFlags` go to `node`, and `cli` is the build to run.
   */
  start({
    app = this.app,
    env,
    wrapper = [],
    node = process.execPath,
    nodeFlags = [],
    cli = CLI,
  } = {}) {
    const args = [...nodeFlags, cli, "replica", "--dir", this.dir, ...(app ? ["--app", app] : [])];
    const [command, ...rest] = [...wrapper, node, ...NODE_FLAGS, ...args];
    const stdio = ["ignore", "pipe", "pipe", "ipc"];
    const child = (this.child = spawn(command, rest, { stdio, env: { ...process.env, ...env } }));
    let stderr = "";
    child.stderr.on("data", (text) => (stderr += text));
    createInterface(child.stdout).on("line", (line) => {
      this.logs.push(line.startsWith("{") ? JSON.parse(line) : { msg: line });
    });
    // Node emits no "close" for a child that its parent has disconnected from.
    const ends = [once(child, "exit"), once(child.stdout, "close"), once(child.stderr, "close")];
    this.exited = Promise.all(ends).then(([[code, signal]]) => {
      this.child = undefined;
      return { code, signal, stderr };
    });
    return new Promise((resolve, reject) => {
      child.once("message", resolve);
      this.exited.then(({ code }) =>
        reject(new Error(`Replica ${this.id} exited ${code}: ${stderr}`)),
      );
    });
  }

  /** A fault, so it throws if the process has ended already. */
  kill(signal = "SIGKILL") {
    if (!this.child?.kill(signal)) throw new Error(`Replica ${this.id} was down before ${signal}`);
    return this.exited;
  }

  /** Ends the process if it runs. */
  stop() {
    this.child?.kill("SIGKILL");
    return this.exited;
  }

  async restart(options) {
    await this.stop();
    await this.start(options);
  }

  pause() {
    this.child.kill("SIGSTOP");
  }

  resume() {
    this.child.kill("SIGCONT");
  }

  fetch(path, options) {
    return fetch(this.url + path, { signal: AbortSignal.timeout(30_000), ...options });
  }

  /** A Map from each series as /metrics prints it, such as `destiny_peer_up{peer="1"}`. */
  async metrics() {
    const text = await (await this.fetch("/metrics")).text();
    return new Map(
      [...text.matchAll(/^(\w\S*) (\S+)$/gm)].map(([, name, value]) => [name, +value]),
    );
  }

  /** How often the core has taken a named step in this run. */
  async steps(step) {
    return (await this.metrics()).get(`destiny_steps_total{step="${step}"}`) ?? 0;
  }

  ready() {
    return until(`replica ${this.id} is ready`, async () => {
      const response = await this.fetch("/readyz");
      if (!response.ok) throw new Error(await response.text());
      return response.text();
    });
  }

  /** Waits for a log line with this message for which `check` holds. */
  logged(msg, check = () => true) {
    const find = () => this.logs.find((line) => line.msg === msg && check(line));
    return until(`replica ${this.id} logs "${msg}"`, find);
  }
}

class TestCluster {
  clients = [];

  constructor(dir, { cluster, clusterFile, clientKeyFile, replicaDirs }, app) {
    Object.assign(this, { dir, cluster, clusterFile, clientKeyFile });
    this.replicas = replicaDirs.map(
      (path, id) => new ReplicaProcess(id, path, cluster.replicas[id].address, app),
    );
  }

  /** Starts those that are not running, and waits until all are ready. */
  async start() {
    await Promise.all(this.replicas.filter((r) => !r.running).map((replica) => replica.start()));
    await Promise.all(this.replicas.map((replica) => replica.ready()));
  }

  /**
   * Has a replica, from its next start, reach the others through `network.relay(from, to, port)`.
   * Gives the cluster file that names those relays, for clients on the same host.
   */
  async routeThrough(network, id) {
    const ports = await Promise.all(
      this.replicas.map(({ id: to, address: { port } }) =>
        to === id ? port : network.relay(id, to, port),
      ),
    );
    const clusterFile = join(this.replicas[id].dir, "cluster.json");
    copyFileSync(this.clusterFile, clusterFile);
    editJson(clusterFile, ({ replicas }) => {
      replicas.forEach((member, to) => (member.address = `${LOOPBACK}:${ports[to]}`));
    });
    return clusterFile;
  }

  /** Kills those that are running, of which there must be one. */
  killAll(signal) {
    const running = this.replicas.filter((replica) => replica.running);
    if (running.length === 0) throw new Error("Every replica was down already");
    return Promise.all(running.map((replica) => replica.kill(signal)));
  }

  /** An admin's client, unless `options` say otherwise. It is closed with the cluster. */
  async connect(options) {
    const { connect } = await import("../../dist/index.js");
    const client = await connect({
      cluster: this.clusterFile,
      key: this.clientKeyFile,
      ...options,
    });
    this.clients.push(client);
    return client;
  }

  /** Runs a client command against this cluster. */
  cli(...args) {
    return destiny(...args, "--dir", this.dir);
  }

  /** A bare link to one replica, as the admin. `handlers` are those of `dialReplica`. */
  dial(id, handlers) {
    const { replicas, domain, protocol } = this.cluster;
    this.credentials ??= createCredentials(loadClientKey(this.clientKeyFile).seed);
    return dialReplica({
      replica: { id, ...replicas[id].address, key: replicas[id].identityKey },
      terms: { fingerprint: domain.cluster, protocol },
      credentials: this.credentials,
      ...handlers,
    });
  }

  /** One replica's Report, with its digest in hexadecimal. */
  report(id) {
    return new Promise((resolve, reject) => {
      const link = this.dial(id, {
        onClose: reject,
        onOpen: () => link.send({ body: { $case: "reportQuery", value: {} } }),
        onMessage({ body: { value } }) {
          link.close();
          resolve({ ...value, digest: Buffer.from(value.digest).toString("hex") });
        },
      });
    });
  }

  /** Waits until the running replicas have one height and one digest, and gives their reports. */
  converged(ids = this.replicas.filter((r) => r.running).map((r) => r.id)) {
    return until("the replicas have one digest", async () => {
      const reports = await Promise.all(ids.map((id) => this.report(id)));
      const states = new Set(reports.map(({ height, digest }) => `${height} ${digest}`));
      if (states.size > 1) throw new Error([...states].join(", "));
      return reports;
    });
  }

  /** Fails if a replica was left stopped by an internal error, which no test means to cause. */
  async close() {
    await Promise.allSettled(this.clients.map((client) => client.close()));
    await Promise.all(this.replicas.map((replica) => replica.stop()));
    if (process.env.DESTINY_TEST_LOGS) {
      const lines = this.replicas.flatMap(({ logs }) => logs.map((line) => JSON.stringify(line)));
      console.log(
        lines
          .sort((a, b) => a.replace(/^.*?"time"/, "").localeCompare(b.replace(/^.*?"time"/, "")))
          .join("\n"),
      );
    }
    rmSync(this.dir, { recursive: true, force: true });
    const bug = this.replicas
      .flatMap(({ logs }) => logs)
      .find(({ cause }) => /internal error/.test(cause));
    if (bug) throw new Error(`Replica ${bug.replica}: ${bug.cause}`);
  }
}

/**
 * Makes a cluster's files and starts nothing. `app` is a module's path; the other options are those
 * of `initCluster`. It is cleaned up when the test `t` ends; without one, call `close`.
 */
export async function createCluster(t, { app, protocol = "destiny", ...options } = {}) {
  const dir = mkdtempSync(join(tmpdir(), "destiny-"));
  const replicas = options.replicas ?? replicasMin(protocol);
  const basePort = await freePorts(2 * replicas);
  const made = await initCluster({ ...options, dir, protocol, replicas, basePort });
  const cluster = new TestCluster(dir, made, app);
  t?.after(() => cluster.close());
  return cluster;
}

export async function startCluster(t, options) {
  const cluster = await createCluster(t, options);
  await cluster.start();
  return cluster;
}
