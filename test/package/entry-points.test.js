import assert from "node:assert/strict";
import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { pathToFileURL } from "node:url";
import * as root from "destiny-bft";
import * as forApps from "destiny-bft/app";
import * as forClients from "destiny-bft/client";
import * as forVerifiers from "destiny-bft/verify";
import { execute, ROOT, run, scratch, startDev, succeeds } from "../support/cli.js";
import { freePorts } from "../support/net.js";

const ESBUILD = join(ROOT, "node_modules/.bin/esbuild");
const HOOK = new URL("record-loads.js", import.meta.url);
const ROOT_URL = pathToFileURL(ROOT).href;

const REPLICA_PARTS = [
  /^dist\/host\//,
  /^dist\/host\/storage\//,
  /^dist\/core\/(?!application\.js)/,
  /^dist\/trusted\//,
  /\/classic-level\/.*\.node$/,
  /\/fs-native-extensions\/.*\.node$/,
  /\/pino\//,
  /\/prom-client\//,
];

/** Every module and native addon that a fresh process has loaded once it has run `code`. */
async function loadedBy(code) {
  const program = `
    import { createRequire, register } from "node:module";
    register(${JSON.stringify(HOOK)});
    ${code};
    console.log(Object.keys(createRequire(import.meta.url).cache).join("\\n"));`;
  const command = [process.execPath, "--input-type=module", "--eval", program];
  const lines = (await succeeds(execute(command, { cwd: ROOT }))).split("\n").filter(Boolean);
  return lines.map((line) => line.replace(ROOT_URL, "").replace(ROOT, ""));
}

const matching = (paths, patterns) => paths.filter((path) => patterns.some((p) => p.test(path)));

for (const entry of ["destiny-bft/client", "destiny-bft"]) {
  test(`importing ${entry} loads no part of a replica`, async () => {
    const loaded = await loadedBy(`await import("${entry}")`);
    assert.ok(loaded.includes("dist/client/connect.js"));
    assert.deepEqual(matching(loaded, REPLICA_PARTS), []);
  });
}

test("startReplica loads each of those parts when it is called", async () => {
  const loaded = await loadedBy(`
    const { startReplica } = await import("destiny-bft");
    await startReplica({ dir: ${JSON.stringify(scratch())} }).catch(() => {})`);
  for (const part of REPLICA_PARTS) assert.notDeepEqual(matching(loaded, [part]), [], `${part}`);
});

test("startReplica uses its options as they were when it was called", async (t) => {
  const dir = join(scratch(), "cluster");
  await succeeds(run(["init", "--dir", dir, "--base-port", `${await freePorts(6)}`]));
  const options = { dir: join(dir, "replica-1"), logLevel: "silent" };
  const starting = root.startReplica(options);
  options.dir = join(dir, "replica-2");
  const replica = await starting;
  t.after(() => replica.close());
  assert.equal(replica.id, 1);
});

test("importing destiny-bft/app loads no native code and nothing from Node", async () => {
  const loaded = await loadedBy('await import("destiny-bft/app")');
  assert.ok(loaded.includes("dist/core/application.js"));
  assert.deepEqual(matching(loaded, [/\.node$/, /^node:/, ...REPLICA_PARTS]), []);
});

test("a class or function is one object through every entry point", () => {
  const { ConfigError, ReceiptError } = forVerifiers;
  for (const exported of [forApps, forClients, { ConfigError, ReceiptError }]) {
    for (const [name, value] of Object.entries(exported)) assert.equal(root[name], value, name);
  }
});

test("an application bundles with plain esbuild, and runs with nothing installed", async (t) => {
  const project = scratch();
  mkdirSync(join(project, "node_modules"));
  symlinkSync(ROOT, join(project, "node_modules/destiny-bft"));
  const source = `
    import { type CommandContext, defineApp } from "destiny-bft/app";
    export default defineApp({
      name: "swap",
      version: 1,
      execute(command: Uint8Array, { store }: CommandContext) {
        const before = store.get("last") ?? new Uint8Array(0);
        store.put("last", command);
        return before;
      },
    });`;
  writeFileSync(join(project, "app.ts"), source);
  const bundle = (...flags) =>
    succeeds(execute([ESBUILD, "app.ts", "--bundle", ...flags], { cwd: project }));
  await bundle();

  // The default format is a script, which has no exports for --app to read.
  const cwd = scratch();
  writeFileSync(join(cwd, "swap.mjs"), await bundle("--format=esm"));
  const dev = await startDev(t, ["--app", "swap.mjs"], { cwd });
  const [cluster, key] = ["cluster.json", "client.key"].map((name) => join(cwd, ".destiny", name));
  const client = await forClients.connect({ cluster, key });
  t.after(() => client.close());
  await client.submit("first");
  const { receipt } = await client.submit("second");
  assert.equal(`${Buffer.from(forClients.verifyReceipt(receipt, cluster).result)}`, "first");
  assert.equal(await dev.ctrlC(), 0);
});

test("the key-value store bundles like any application, and takes no more of the engine", async () => {
  const bundle = (path) => succeeds(execute([ESBUILD, path, "--bundle"], { cwd: ROOT }));
  const modulesOf = async (path) => (await bundle(path)).match(/(?<=^ *\/\/ )dist\/\S+/gm);
  const offered = await modulesOf("dist/app.js");
  const taken = (await modulesOf("dist/apps/kv/app.js")).filter((path) => !offered.includes(path));
  const foreign = taken.filter((path) => !path.startsWith("dist/apps/kv/"));
  assert.deepEqual([...new Set(foreign)], ["dist/formats/generated/kv.js"]);
});
