// Benchmarks and long checks are not run by the tests, so a renamed export would break them unseen.
import assert from "node:assert/strict";
import { readdirSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { build } from "esbuild";
import { ROOT } from "../support/cli.js";

const FOLDERS = ["benchmarks", "examples", "scripts", "test"];

test("every script finds the modules and the names that it imports", async () => {
  const contents = FOLDERS.flatMap((folder) =>
    readdirSync(join(ROOT, folder), { recursive: true })
      .filter((name) => /\.m?js$/.test(name) && !name.includes("node_modules"))
      .map((name) => `import ${JSON.stringify(`./${folder}/${name}`)};`),
  ).join("\n");
  const { errors } = await build({
    stdin: { contents, resolveDir: ROOT },
    bundle: true,
    write: false,
    format: "esm",
    platform: "node",
    packages: "external",
    logLevel: "silent",
  }).catch((failure) => failure);
  assert.deepEqual(
    errors.map(({ location, text }) => `${location?.file}: ${text}`),
    [],
  );
});
