// Commands and replicas inside the test's own process, which is quicker than starting them.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import fs from "node:fs";
import { join } from "node:path";
import { mock } from "node:test";
import { createProgram } from "../../dist/cli/program.js";
import { initCluster } from "../../dist/host/directories/init.js";
import { connect, KvClient, startReplica } from "../../dist/index.js";
import { scratch } from "../support/cli.js";
import { PATIENT } from "../support/load.js";
import { freePorts, until } from "../support/net.js";

/** Gives `{ code, stdout, stderr }`, as `run` does. One at a time. */
export async function destiny(...args) {
  const printed = { stdout: "", stderr: "" };
  const taps = Object.keys(printed).map((name) => {
    const write = process[name].write.bind(process[name]);
    return mock.method(process[name], "write", (data, done) => {
      // The test runner's own reports are bytes.
      if (typeof data !== "string") return write(data, done);
      printed[name] += data;
      done?.();
      return true;
    });
  });
  try {
    const program = await createProgram((name) => name === args[0]);
    await program.parseAsync(args, { from: "user" });
    return { code: 0, ...printed };
  } catch (error) {
    return { code: 1, ...printed, stderr: printed.stderr + error.message };
  } finally {
    for (const tap of taps) tap.mock.restore();
  }
}

/** The rows that an export prints as JSON, and what it says of them. */
export async function exported(...args) {
  const { code, stdout, stderr } = await destiny("export", ...args);
  assert.equal(code, 0, stderr);
  return { rows: stdout.split("\n").slice(0, -1).map(JSON.parse), stderr };
}

/** The name and hash of everything below a directory. */
export function contentsOf(directory) {
  const hashOf = (path) =>
    fs.lstatSync(path).isFile() && createHash("sha256").update(fs.readFileSync(path)).digest("hex");
  const names = fs.readdirSync(directory, { recursive: true }).sort();
  return Object.fromEntries(names.map((name) => [name, hashOf(join(directory, name))]));
}

export function flipByte(path, at) {
  const bytes = fs.readFileSync(path);
  const offset = typeof at === "string" ? bytes.indexOf(at) : at;
  assert.ok(offset in bytes, `${path} has no ${at}`);
  bytes[offset] ^= 1;
  fs.writeFileSync(path, bytes);
}

/** The largest file of a folder. */
export function largestIn(folder) {
  const paths = fs.readdirSync(folder).map((name) => join(folder, name));
  return paths.sort((a, b) => fs.statSync(b).size - fs.statSync(a).size)[0];
}

/** Makes a cluster's files. `options` are those of `initCluster`. */
export async function localCluster(t, options) {
  const dir = scratch();
  const made = await initCluster({ dir, basePort: await freePorts(8), ...options });
  const running = new Map();
  const clients = [];
  const cluster = {
    ...made,
    dir,
    async start(ids = made.replicaDirs.keys(), appOf = () => undefined) {
      for (const id of ids) {
        const options = { dir: made.replicaDirs[id], app: appOf(id), logLevel: "silent" };
        running.set(id, await startReplica(options));
      }
    },
    async stop(ids = [...running.keys()]) {
      if (ids.length === running.size) await Promise.all(clients.splice(0).map((c) => c.close()));
      await Promise.all(ids.map((id) => running.get(id).close()));
      for (const id of ids) running.delete(id);
    },
    async connect(options) {
      const files = { cluster: made.clusterFile, key: made.clientKeyFile };
      const client = await connect({ ...files, ...PATIENT, ...options });
      clients.push(client);
      return { client, kv: new KvClient(client) };
    },
  };
  t.after(() => cluster.stop());
  return cluster;
}

export async function agreed(client) {
  await until("all have one digest", async () => {
    const { replicas } = await client.status();
    return replicas.every(({ digest }) => digest && digest === replicas[0].digest);
  });
}

const GUIDE = fs.readFileSync(new URL("../../docs/recovery.md", import.meta.url), "utf8");

/** The arguments of each command in the first shell block under a heading of the guide. */
export function commandsUnder(heading) {
  const [, block] = new RegExp(`^#+ ${heading}\n[^]*?^\`\`\`sh\n([^]*?)\n\`\`\``, "m").exec(GUIDE);
  return block.split("\n").map((line) => line.split(" ").slice(1));
}
