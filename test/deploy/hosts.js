// Hosts on one machine, as separate as it allows. The namespaces vanish with this process.
import { execFileSync, spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { chmodSync, mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { shellWord } from "../../dist/cli/output.js";
import { ROOT } from "../support/cli.js";
import { CLI } from "../support/cluster.js";
import { scratch } from "../support/keys.js";
import { freePorts, LOOPBACK } from "../support/net.js";
import { NODE_FLAGS } from "../support/node-flags.js";
import { Services } from "./services.js";

const IS_ROOT = process.getuid?.() === 0;
const PATH = `${process.env.PATH}:/usr/sbin:/sbin`;
const UNSHARE = ["unshare", ...(IS_ROOT ? [] : ["--user", "--map-root-user"]), "--net"];
/** Gives a mount namespace its own, nearly empty, list of users. */
const OWN_USERS =
  "mount -t tmpfs -o mode=755 none /etc && " +
  "echo root:x:0:0::/:/bin/sh > /etc/passwd && echo root:x:0: > /etc/group";
/** For the commands that need several users, where there is only one. */
const STAND_INS = { useradd: "", chown: "" };

const works = (command, ...args) => spawnSync(command, args, { env: { PATH } }).status === 0;

function canMakeNamespaces() {
  const probe = "ip link add type veth && ip link add type bridge && nft add table inet probe";
  return works(...UNSHARE, "sh", "-c", `${probe} && nsenter --version`);
}

/** The checkout may lie where only root can read it. */
function canMakeUsers() {
  const nobody = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"];
  return (
    IS_ROOT &&
    works("unshare", "--mount", "sh", "-c", `${OWN_USERS} && useradd --system probe`) &&
    works(...nobody, process.execPath, CLI, "--version")
  );
}

/** Runs `setup` in new namespaces and keeps them. Gives a pid, and the command that enters them. */
async function hold(t, [command, ...args], setup) {
  const script = `${setup} && echo && exec cat`;
  const stdio = ["pipe", "pipe", "inherit"];
  const holder = spawn(command, [...args, "sh", "-c", script], { stdio, env: { PATH } });
  t.after(() => holder.kill());
  const [line] = await Promise.race([once(holder.stdout, "data"), once(holder, "close")]);
  if (!Buffer.isBuffer(line)) throw new Error(`Could not make a namespace: ${setup}`);
  const user = IS_ROOT ? [] : ["--user", "--preserve-credentials"];
  return { pid: holder.pid, enter: ["nsenter", `--target=${holder.pid}`, ...user, "--net"] };
}

function run([command, ...args], script) {
  execFileSync(command, [...args, "sh", "-ec", script], { env: { PATH } });
}

/** One namespace for each member, joined by a bridge in another, with no way out. */
async function inNamespaces(t, members, users) {
  const hub = await hold(t, UNSHARE, "ip link add name hub up type bridge");
  const places = [];
  for (const [i, { address }] of members.entries()) {
    const unshare = [...hub.enter, "unshare", "--net", ...(users ? ["--mount"] : [])];
    const { pid, enter } = await hold(t, unshare, users ? OWN_USERS : "true");
    run(hub.enter, `ip link add name port${i} master hub up type veth peer name eth0 netns ${pid}`);
    run(enter, `ip address add ${address.split(":")[0]}/24 dev eth0`);
    run(enter, "ip link set dev eth0 up; ip link set dev lo up");
    places.push({ address, enter: [...enter, ...(users ? ["--mount"] : [])] });
  }
  return places;
}

async function onLoopback(members) {
  const port = await freePorts(2 * members.length);
  return members.map((_, i) => ({ address: `${LOOPBACK}:${port + 2 * i}`, enter: [] }));
}

class Host {
  #running = new Set();

  constructor({ name, dir, enter, env, users }) {
    Object.assign(this, { name, dir, enter, env });
    this.services = new Services(this, users);
    mkdirSync(dir);
  }

  /** Another directory on the same network, as a client's own machine would be. */
  neighbour(name) {
    return new Host({ ...this, name, dir: join(this.dir, "..", name) });
  }

  /** Gives the child, with `output` so far and `ended`. With `ipc` it stops if this process dies. */
  #spawn(script, ipc) {
    const line = [...this.enter, "sh", "-ec", `cd ${shellWord(this.dir)}\n${script}`];
    const stdio = ["ignore", "pipe", "pipe", ...(ipc ? ["ipc"] : [])];
    const child = spawn(line[0], line.slice(1), { env: this.env, stdio });
    child.output = "";
    for (const stream of [child.stdout, child.stderr])
      stream.on("data", (s) => (child.output += s));
    this.#running.add(child);
    child.ended = once(child, "close").then(([code]) => (this.#running.delete(child), code));
    return child;
  }

  /** Gives the output of a shell script, or rejects with it. `services` stand in for systemctl. */
  async run(script) {
    let output = "";
    for (const part of script.split(/^(systemctl .*)\n?/m).filter(Boolean)) {
      if (!part.startsWith("systemctl ")) output += await this.#shell(part);
      else await this.services.control((await this.#shell(`printf '%s\\n' ${part}`)).split("\n"));
    }
    return output;
  }

  async #shell(script) {
    const child = this.#spawn(script, false);
    const code = await child.ended;
    if (code === 0) return child.output;
    throw new Error(`Exit ${code} on ${this.name}: ${child.output}`, { cause: script });
  }

  /** Starts a command that stays in the foreground, and waits for its first line. */
  async start(command) {
    const child = this.#spawn(`exec ${command}`, true);
    const first = await Promise.race([once(child.stdout, "data"), child.ended]);
    if (Array.isArray(first)) return child;
    throw new Error(`Exit ${first} on ${this.name}: ${child.output}`, { cause: command });
  }

  close() {
    return Promise.all([...this.#running].map((child) => (child.kill("SIGKILL"), child.ended)));
  }
}

/** `members` have a `name` and an `address`. `namespaces` and `users` say what could be made. */
export async function createHosts(t, members) {
  const hosts = [];
  t.after(() => Promise.all(hosts.map((host) => host.close())));
  const namespaces = !process.env.DESTINY_TEST_LOOPBACK && canMakeNamespaces();
  const users = namespaces && canMakeUsers();
  const places = await (namespaces ? inNamespaces(t, members, users) : onLoopback(members));

  const root = scratch(t);
  chmodSync(root, 0o755);
  const bin = join(root, "bin");
  mkdirSync(bin);
  const destiny = `exec ${[process.execPath, ...NODE_FLAGS, CLI].map(shellWord).join(" ")} "$@"`;
  const node = `exec ${shellWord(process.execPath)} "$@"`;
  symlinkSync(ROOT, join(bin, "destiny-bft"));
  const npm = `[ "$*" = "root -g" ] && echo ${shellWord(bin)}`;
  for (const [name, body] of Object.entries({ destiny, node, npm, ...(users ? {} : STAND_INS) })) {
    writeFileSync(join(bin, name), `#!/bin/sh\n${body}\n`, { mode: 0o755 });
  }
  for (const [i, { name }] of members.entries()) {
    const { address, enter } = places[i];
    const env = { PATH: `${bin}:${PATH}`, NAME: name, ADDRESS: address };
    hosts.push(new Host({ name, dir: join(root, name), enter, env, users }));
  }
  return { hosts, namespaces, users };
}
