import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { hash } from "node:crypto";
import { once } from "node:events";
import fs from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { pathToFileURL } from "node:url";
import { KvClient } from "destiny-bft";
import { testApp } from "destiny-bft/testing";
import { loadApp } from "../../dist/cli/load-app.js";
import { bundle } from "../../dist/cli/pack/bundle.js";
import { framePack } from "../../dist/cli/pack/frame.js";
import { tryBundle } from "../../dist/cli/pack/trial.js";
import { packOf } from "../../dist/core/application.js";
import { fails, run, scratch, succeeds } from "../support/cli.js";
import { CLI } from "../support/cluster.js";
import { until } from "../support/net.js";
import { answering, project } from "../support/project.js";

const SOURCES = {
  "index.ts": `
    import { type CommandContext, defineApp, kvApp } from "destiny-bft";
    import fingerprint from "old-style";
    import limits from "./limits.json";
    import { Word } from "./words.js";
    export const { version } = await import("./limits.json");
    export default defineApp({
      name: "kv",
      version: limits.version,
      execute(command: Uint8Array, context: CommandContext): Uint8Array {
        if (String(command) !== Word.Ask) return kvApp.execute(command, context);
        return Buffer.from(fingerprint("abc"));
      },
    });`,
  "words.ts": `export enum Word { Ask = "ask" }`,
  "limits.json": `{ "version": 3 }`,
  "node_modules/old-style/index.js": `/*! Licence of old-style */
    const { hash } = require("crypto");
    try { require("an-optional-package"); } catch {}
    module.exports = (text) => hash("sha1", eval("text"));`,
};

const pack = (cwd, ...args) => run(["app", "pack", ...args], { cwd });
const sha256 = (file) => hash("sha256", fs.readFileSync(file));
const imported = async (file) => (await import(pathToFileURL(file))).default;
const refusal = async (files) => {
  const entry = join(project(files), "app.mjs");
  return tryBundle(await bundle(entry, "app.mjs"), "app.mjs");
};

const home = project(SOURCES, { installed: true });
const packed = join(scratch(), "app.mjs");
const printed = await succeeds(pack(home, "index.ts", "--out", packed));

test("a pack holds TypeScript, CommonJS and the store, and runs with nothing installed", async () => {
  const app = await testApp(packed);
  const { result } = await app.submit("ask");
  assert.equal(`${Buffer.from(result)}`, hash("sha1", "abc"));
  assert.equal((await new KvClient(app).incr("n")).value, 1n);
  assert.equal((await import(pathToFileURL(packed))).version, 3);
  assert.match(fs.readFileSync(packed, "utf8"), /Licence of old-style/);
});

test("the same sources give the same bytes in another folder, from another, with links", async () => {
  const top = scratch();
  project(SOURCES, { dir: join(top, "quite another näme") });
  const library = join(top, "quite another näme/node_modules/old-style");
  fs.mkdirSync(join(top, "store"));
  fs.renameSync(library, join(top, "store/old-style"));
  fs.symlinkSync(join(top, "store/old-style"), library);
  const args = ["quite another näme/index.ts", "--out", "other.mjs", "--json"];
  const json = JSON.parse(await succeeds(pack(top, ...args)));
  assert.deepEqual(json, { file: "other.mjs", name: "kv", version: 3, hash: sha256(packed) });
  assert.equal(sha256(join(top, "other.mjs")), json.hash);
  assert.equal(printed, `${json.hash}\n`);
});

test("a pack knows its file's hash, whether it is imported or given to --app by any name", async () => {
  assert.equal(packOf(await imported(packed)), sha256(packed));
  const dir = project({ "package.json": `{ "type": "commonjs" }` });
  for (const name of ["app.pack", "app.js"]) {
    fs.copyFileSync(packed, join(dir, name));
    assert.equal(packOf(await loadApp(join(dir, name))), sha256(packed));
  }
  assert.equal(packOf(await loadApp(join(home, "index.ts"))), undefined);
});

test("a pack that is edited, wrapped or changed does not pass under its hash", async () => {
  const edited = join(scratch(), "edited.mjs");
  fs.writeFileSync(edited, fs.readFileSync(packed, "utf8").replace('"sha1"', '"md5"'));
  assert.notEqual(sha256(edited), sha256(packed));
  assert.equal(packOf(await imported(edited)), sha256(edited));
  const app = await imported(packed);
  assert.equal(packOf({ ...app, execute() {} }), undefined);
  assert.equal(packOf(Object.create(app)), undefined);
  assert.throws(() => (app.execute = () => {}), TypeError);
});

test("a pack whose file is replaced as it loads does not take the new file's hash", async () => {
  const dir = project({
    "swap.mjs": `import fs from "node:fs";
      fs.copyFileSync(${JSON.stringify(packed)}, new URL("old.mjs", import.meta.url));`,
    "old.mjs": framePack("export default 1;"),
    "main.mjs": `import "./swap.mjs"; export { default } from "./old.mjs";`,
  });
  await assert.rejects(imported(join(dir, "main.mjs")), /replaced while it was being loaded/);
});

for (const [what, before, message, files] of [
  ["a native addon", `import "./fast.node";`, /app\.mjs:1:8: .*native addon/, { "fast.node": "" }],
  [
    "a package that finds its addon by path",
    `import "finder";`,
    /finder.index\.js uses __dirname[^]*native addon/,
    { "node_modules/finder/index.js": `process.dlopen(module, __dirname + "/x.node");` },
  ],
  ["a file beside it", `console.log(new URL("x", import.meta.url));`, /uses import\.meta/],
  ["a computed import", `await import(process.argv[9]);`, /:1:\d+: import\(\) is given a name/],
  [
    "a computed require",
    `import "./lazy.cjs";`,
    /lazy\.cjs:1:\d+: require\(\) is given a name/,
    { "lazy.cjs": "exports.load = (name) => require(name);" },
  ],
  ["a missing package", `import "absent";`, /Could not resolve "absent"/],
  ["a missing dynamic import", `export const f = () => import("absent");`, /resolve "absent"/],
  ["a loader of its own", `import "node:module";`, /outside the pack/],
  ["the client", `export { connect } from "destiny-bft";`, /cannot hold "connect"/],
  ["the client's entry point", `import "destiny-bft/client";`, /no part of an application/],
  ["a syntax error", `const = 1;`, /app\.mjs:1:7: Expected/],
  ["a throw at loading", `throw new Error("no licence");`, /throws as it loads: no licence/],
  ["an exit at loading", `process.exit(0);`, /exits, or waits for ever/],
]) {
  test(`packing refuses ${what}`, () =>
    assert.rejects(refusal({ ...files, "app.mjs": answering(1, before) }), message));
}

test("packing refuses a module that is no application", async () => {
  for (const source of [
    "export const app = 1;",
    `export default { name: "a", version: 1, async execute() {} };`,
  ]) {
    await assert.rejects(refusal({ "app.mjs": source }), /must end with: export default/);
  }
});

test("only an earlier pack is replaced, and only by one that loads", async () => {
  const files = {
    "app.mjs": answering(1, `console.log("noise"); setInterval(() => {}, 1000);`),
    "broken.mjs": "export default {};",
    "notes.txt": "mine",
    "old.mjs": fs.readFileSync(packed, "utf8"),
  };
  const cwd = project(files);
  fs.symlinkSync("app.mjs", join(cwd, "link.mjs"));
  await Promise.all([
    fails(pack(cwd, "app.mjs", "--out", "link.mjs"), 1, /is not a pack/),
    fails(pack(cwd, "app.mjs", "--out", "notes.txt"), 1, /is not a pack/),
    fails(pack(cwd, "old.mjs", "--out", "old.mjs"), 1, /a pack already/),
    fails(pack(cwd, "broken.mjs", "--out", "old.mjs"), 1, /needs a "name"/),
    fails(pack(cwd, "app.mjs", "--out", "absent/new.mjs"), 1, /no such file or directory/),
  ]);
  for (const name in files) assert.equal(fs.readFileSync(join(cwd, name), "utf8"), files[name]);
  const output = await succeeds(pack(cwd, "app.mjs", "--out", "old.mjs"));
  assert.equal(output, `${sha256(join(cwd, "old.mjs"))}\n`);
  assert.notEqual(output, printed);
  assert.deepEqual(fs.readdirSync(cwd).sort(), [...Object.keys(files), "link.mjs"].sort());
});

test("packing that is interrupted leaves nothing behind", async () => {
  const signal = join(scratch(), "loading");
  const hang = `import fs from "node:fs"; fs.writeFileSync(${JSON.stringify(signal)}, "");
    await new Promise((resolve) => setTimeout(resolve, 50_000));`;
  const cwd = project({ "app.mjs": answering(1, hang) });
  const env = { ...process.env, TMPDIR: cwd };
  const child = spawn(process.execPath, [CLI, "app", "pack", "app.mjs", "--out", "x.mjs"], {
    cwd,
    env,
  });
  const exited = once(child, "exit");
  await until("the pack is being tried", () => fs.existsSync(signal));
  child.kill("SIGINT");
  assert.deepEqual(await exited, [null, "SIGINT"]);
  assert.deepEqual(fs.readdirSync(cwd), ["app.mjs"]);
});

test("a key that is named as the module is not repeated", async () => {
  const secret = "ab".repeat(32);
  const dir = project({ key: secret, "key.ts": `1 ${secret}` });
  const hidden = (error) => !error.message.includes(secret) && /hidden/.test(error.message);
  for (const name of ["key", "key.ts"]) await assert.rejects(loadApp(join(dir, name)), hidden);
  await assert.rejects(bundle(join(dir, "key.ts"), "key.ts"), hidden);
});
