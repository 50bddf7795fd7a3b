// A real etcd, kube-apiserver and kube-controller-manager on loopback. There is no node.
import { spawn } from "node:child_process";
import { generateKeyPairSync, randomUUID } from "node:crypto";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { execute, scratch, succeeds } from "../support/cli.js";
import { CLI } from "../support/cluster.js";
import { freePorts, LOOPBACK, until } from "../support/net.js";
import { pathOf } from "./install.js";

const CONTROLLERS = [
  "statefulset",
  "disruption",
  "resourcequota",
  "serviceaccount",
  "garbagecollector",
];
const START_MS = 180_000;
const LOG_TAIL_CHARS = 2000;

export class ControlPlane {
  #dir = scratch();
  #kubeconfig = join(this.#dir, "kubeconfig");
  #servers = [];

  constructor() {
    // This comes before the removal of the scratch folder, which the servers write to.
    process.prependListener("exit", () => this.#kill());
  }

  async start() {
    const port = await freePorts(3);
    const etcdUrl = this.#startEtcd(port, port + 1);
    this.#startApiServer(port + 2, etcdUrl);
    await this.#wait("the API server is ready", "get", "--raw", "/readyz");
    this.#serve("kube-controller-manager", {
      kubeconfig: this.#kubeconfig,
      controllers: CONTROLLERS.join(","),
      "leader-elect": false,
      "secure-port": 0,
    });
    await this.#wait("the controllers run", "get", "serviceaccount", "default");
  }

  /** Runs `kubectl` as an administrator, and gives `{ code, stdout, stderr }`. */
  kubectl(args, input) {
    const command = [pathOf("kubectl"), "--kubeconfig", this.#kubeconfig, ...args];
    return execute(command, { input, env: { HOME: this.#dir } });
  }

  /** Runs lines of shell that may call `destiny`, and `kubectl` on one namespace. */
  shell(script, namespace, cwd) {
    const commands = `
      destiny() { "$NODE" "$CLI" "$@"; }
      kubectl() { "$KUBECTL" --namespace "$NAMESPACE" "$@"; }`;
    const env = { NODE: process.execPath, CLI, KUBECTL: pathOf("kubectl"), NAMESPACE: namespace };
    return execute(["sh", "-ec", `${commands}\n${script}`], {
      cwd,
      env: { ...env, HOME: this.#dir, KUBECONFIG: this.#kubeconfig },
    });
  }

  async stop() {
    this.#kill();
    await Promise.all(this.#servers.map(({ exited }) => exited));
  }

  #kill() {
    for (const { child } of this.#servers) child.kill("SIGKILL");
  }

  #startEtcd(port, peerPort) {
    const url = `http://${LOOPBACK}:${port}`;
    const peerUrl = `http://${LOOPBACK}:${peerPort}`;
    this.#serve("etcd", {
      "data-dir": join(this.#dir, "etcd"),
      "listen-client-urls": url,
      "advertise-client-urls": url,
      "listen-peer-urls": peerUrl,
      "initial-advertise-peer-urls": peerUrl,
      "initial-cluster": `default=${peerUrl}`,
    });
    return url;
  }

  #startApiServer(port, etcdUrl) {
    const server = `https://${LOOPBACK}:${port}`;
    const token = randomUUID();
    const certificates = join(this.#dir, "certificates");
    const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
    const keyFile = this.#write("accounts.key", privateKey.export({ type: "sec1", format: "pem" }));
    const cluster = { server, "certificate-authority": join(certificates, "apiserver.crt") };
    const kubeconfig = {
      apiVersion: "v1",
      kind: "Config",
      clusters: [{ name: "test", cluster }],
      users: [{ name: "admin", user: { token } }],
      contexts: [{ name: "test", context: { cluster: "test", user: "admin" } }],
      "current-context": "test",
    };
    writeFileSync(this.#kubeconfig, JSON.stringify(kubeconfig));
    this.#serve("kube-apiserver", {
      "etcd-servers": etcdUrl,
      "bind-address": LOOPBACK,
      "advertise-address": LOOPBACK,
      "secure-port": port,
      // The reconciler refuses a loopback address.
      "endpoint-reconciler-type": "none",
      "cert-dir": certificates,
      "token-auth-file": this.#write("tokens.csv", `${token},admin,admin,system:masters\n`),
      "authorization-mode": "RBAC",
      "service-account-issuer": server,
      "service-account-key-file": keyFile,
      "service-account-signing-key-file": keyFile,
      "service-cluster-ip-range": "10.96.0.0/16",
    });
  }

  #write(name, text) {
    const path = join(this.#dir, name);
    writeFileSync(path, text);
    return path;
  }

  #serve(program, flags) {
    const args = Object.entries(flags).map(([name, value]) => `--${name}=${value}`);
    const child = spawn(pathOf(program), args, { env: {}, stdio: ["ignore", "ignore", "pipe"] });
    const server = { program, child, log: "", ended: false };
    child.stderr.on("data", (text) => (server.log = (server.log + text).slice(-LOG_TAIL_CHARS)));
    server.exited = once(child, "close")
      .catch((error) => (server.log = error.message))
      .then(() => (server.ended = true));
    this.#servers.push(server);
  }

  /** Waits until this `kubectl` command succeeds. A server that ends meanwhile says why. */
  async #wait(what, ...args) {
    const ended = () => this.#servers.find((server) => server.ended);
    await until(what, () => ended() ?? succeeds(this.kubectl(args)), START_MS);
    if (ended()) throw new Error(`${ended().program} ended:\n${ended().log}`);
  }
}
