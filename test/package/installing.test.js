// What someone who installs the package relies on. install.js does the same with the registry.
import assert from "node:assert/strict";
import fs from "node:fs";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { unsupportedNode } from "../../dist/files/node-version.js";
import { execute, fails, ROOT, scratch, succeeds } from "../support/cli.js";
import { CLI } from "../support/cluster.js";

const read = (path) => fs.readFileSync(join(ROOT, path), "utf8");
const manifest = JSON.parse(read("package.json"));

/** The files of these folders, at any depth, whose text matches. */
function filesWith(pattern, ...folders) {
  return folders
    .flatMap((dir) => fs.readdirSync(join(ROOT, dir), { recursive: true }).map((f) => join(dir, f)))
    .filter((path) => fs.statSync(join(ROOT, path)).isFile() && pattern.test(read(path)));
}

test("nothing tells users to run npx, which would fetch a stranger's package of our name", () => {
  const npx = /\b(npx|npm exec) (-\S+ )*destiny\b/;
  assert.doesNotMatch(read("README.md"), npx);
  assert.deepEqual(filesWith(npx, "docs", "deploy", "examples", "src"), []);
});

test("under npm install -g, the build installs a fresh clone's own tools", async () => {
  const [clone, prefix] = [scratch(), scratch()];
  const tools = { typescript: "file:tools/typescript", "ts-proto": "file:tools/ts-proto" };
  const { name, version, type, bin, scripts } = manifest;
  // The real build script, with tools that are local and do next to nothing.
  const files = {
    "package.json": { name, version, type, bin, scripts, devDependencies: tools },
    "scripts/build.js": read("scripts/build.js"),
    "tools/ts-proto/package.json": { name: "ts-proto", version },
    "tools/typescript/package.json": { name: "typescript", version },
    "tools/typescript/bin/tsc": 'require("fs").cpSync("src", "dist", { recursive: true });',
    "proto/peer.proto": "",
    "src/cli/main.js": '#!/usr/bin/env node\nconsole.log("built");',
    "src/formats/generated/peer.ts": "",
  };
  for (const [path, content] of Object.entries(files)) {
    fs.mkdirSync(dirname(join(clone, path)), { recursive: true });
    const text = typeof content === "string" ? content : JSON.stringify(content);
    fs.writeFileSync(join(clone, path), text);
  }
  const env = { npm_config_offline: "true", npm_config_cache: scratch() };
  const npm = (...args) => succeeds(execute(["npm", ...args], { cwd: clone, env }));
  await npm("install", "--package-lock-only", "--ignore-scripts");
  await npm("install", "-g", "--prefix", prefix, ".");
  assert.equal(await succeeds(execute([join(prefix, "bin/destiny")])), "built\n");
});

test("no Node is admitted that lacks what storage and packs need", () => {
  assert.equal(manifest.engines.node, "^20.19.0 || >=22.3.0");
  for (const version of ["18.20.5", "20.18.3", "21.7.3", "22.1.0", "22.2.0"]) {
    assert.match(unsupportedNode(version), /Use Node 20\.19, or 22\.3 or later/, version);
  }
  for (const version of ["20.19.0", "20.20.2", "22.3.0", "22.12.0", "23.0.0", "24.0.0"]) {
    assert.equal(unsupportedNode(version), undefined, version);
  }
});

test("a Node without zlib.crc32 is named at the start, and by the storage that needs it", async () => {
  // On such a Node, a named import would fail before the message could be given.
  assert.deepEqual(filesWith(/crc32.* from "node:zlib"/, "src"), []);
  const older = `data:text/javascript,import zlib from "node:zlib"; delete zlib.crc32;
    Object.defineProperty(process.versions, "node", { value: "22.1.0" });`;
  const starting = execute([process.execPath, "--import", older, CLI, "replica", "--dir", "."]);
  await fails(starting, 1, /^warning: .* Node 22\.1\.0.*\nerror: .* Node 22\.1\.0/);
});

test("the abstract-level that the state's reader overrides is pinned, and ships with the package", () => {
  const fromLevel = createRequire(createRequire(CLI).resolve("classic-level"));
  const { version } = fromLevel("abstract-level/package.json");
  assert.equal(manifest.dependencies["abstract-level"], version);
  // Otherwise classic-level would take whichever version a user's project has.
  assert.deepEqual(manifest.bundleDependencies, ["abstract-level", "classic-level"]);
});
