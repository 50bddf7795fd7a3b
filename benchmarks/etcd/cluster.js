// Three etcd members on loopback, with default durability, in the directory that our replicas use.
import { execFileSync, spawn } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { freePorts } from "../../dist/tools/bench/ports.js";

const MEMBERS = 3;
const ELECTION_MS_MAX = 60_000;

export function etcdVersion() {
  try {
    return /Version: (\S+)/.exec(execFileSync("etcd", ["--version"], { encoding: "utf8" }))[1];
  } catch (cause) {
    throw new Error("Cannot run etcd. On Debian: apt-get install etcd-server", { cause });
  }
}

async function post(port, path, body) {
  const request = { method: "POST", body: JSON.stringify(body) };
  const signal = AbortSignal.timeout(30_000);
  const response = await fetch(`http://127.0.0.1:${port}/v3/${path}`, { ...request, signal });
  if (!response.ok) throw new Error(`etcd answered ${await response.text()}`);
  return response.json();
}

function startMember(dir, id, base, launcher, onExit) {
  const url = (member, offset) => `http://127.0.0.1:${base + 2 * member + offset}`;
  const peers = Array.from({ length: MEMBERS }, (_, member) => `m${member}=${url(member, 1)}`);
  const flags = {
    name: `m${id}`,
    "data-dir": join(dir, `m${id}`),
    "listen-client-urls": url(id, 0),
    "advertise-client-urls": url(id, 0),
    "listen-peer-urls": url(id, 1),
    "initial-advertise-peer-urls": url(id, 1),
    "initial-cluster": peers.join(","),
    // These only help it: it neither runs out of quota nor logs each slow request.
    "quota-backend-bytes": 8 * 2 ** 30,
    logger: "zap",
    "log-level": "error",
  };
  const args = Object.entries(flags).map(([name, value]) => `--${name}=${value}`);
  // etcd reads settings from ETCD_* variables, so it gets none of ours.
  const env = { PATH: process.env.PATH };
  const [command, ...words] = [...launcher, "etcd", ...args];
  const child = spawn(command, words, { env, stdio: ["ignore", "ignore", "pipe"] });
  let output = "";
  child.stderr.on("data", (text) => (output = `${output}${text}`.slice(-2000)));
  child.on("error", (error) => (output += error.message));
  const closed = new Promise((resolve) => child.once("close", resolve));
  void closed.then(() => onExit(new Error(`etcd member ${id} stopped. ${output}`)));
  return { port: base + 2 * id, child, closed };
}

async function leaderOf(members, signal) {
  const deadlineMs = performance.now() + ELECTION_MS_MAX;
  while (performance.now() < deadlineMs) {
    const asking = members.map(({ port }) => post(port, "maintenance/status", {}));
    const answers = await Promise.all(asking).catch(() => []);
    const id = answers.findIndex(({ header, leader }) => header.member_id === leader);
    if (id >= 0 && answers.every(({ leader }) => leader)) return members[id];
    await sleep(100, undefined, { signal });
  }
  throw new Error("etcd elected no leader");
}

/** Starts a cluster, lends it to `use`, and removes its processes and files however that ends. */
export async function withEtcd({ signal: interrupt, launcher }, use) {
  const base = await freePorts(2 * MEMBERS);
  const dir = mkdtempSync(join(tmpdir(), "destiny-etcd-"));
  const failure = new AbortController();
  const signal = AbortSignal.any([interrupt, failure.signal]);
  const members = Array.from({ length: MEMBERS }, (_, id) =>
    startMember(dir, id, base, launcher, (error) => failure.abort(error)),
  );
  // A linearizable read. Every put, and every transaction that writes, adds one revision.
  const revision = async () =>
    Number((await post(members[0].port, "kv/range", { key: btoa("-") })).header.revision);
  try {
    return await use({ members, signal, revision, leader: () => leaderOf(members, signal) });
  } catch (error) {
    throw signal.aborted ? signal.reason : error;
  } finally {
    for (const { child } of members) child.kill("SIGKILL");
    await Promise.all(members.map(({ closed }) => closed));
    rmSync(dir, { recursive: true, force: true });
  }
}
