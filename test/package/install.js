// Installs the package as a user does, in empty folders outside the checkout. It needs the npm
// registry, so `npm run test:package` runs it and `npm test` does not. The git URL gives HEAD.
import assert from "node:assert/strict";
import { copyFileSync, cpSync, existsSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { test } from "node:test";
import { pathToFileURL } from "node:url";
import { execute, isAlive, ROOT, scratch, startDev, succeeds } from "../support/cli.js";

const TSC = join(ROOT, "node_modules/typescript/bin/tsc");
const INSTALL = ["npm", "install", "--prefer-offline", "--no-audit"];
const sh = (cwd, ...command) => succeeds(execute(command, { cwd, timeout: 1_200_000 }));

const SOURCES = {
  async "npm pack's tarball"() {
    const dir = scratch();
    const printed = await sh(ROOT, "npm", "pack", "--pack-destination", dir);
    return join(dir, printed.trim().split("\n").at(-1));
  },
  "a local git URL": () => `git+${pathToFileURL(ROOT).href.replace(/\/$/, "")}`,
};

for (const [name, source] of Object.entries(SOURCES)) {
  test(`installed from ${name}`, async (t) => {
    const cwd = scratch();
    writeFileSync(join(cwd, "package.json"), '{ "private": true, "type": "module" }');
    // The project has a version of its own that classic-level would accept.
    await sh(cwd, ...INSTALL, "--save-exact", "abstract-level@3.1.0");
    await sh(cwd, ...INSTALL, await source());

    await t.test("LevelDB's binding gets the abstract-level that is pinned", () => {
      const fromPackage = createRequire(join(cwd, "node_modules/destiny-bft/package.json"));
      const fromLevel = createRequire(fromPackage.resolve("classic-level"));
      assert.equal(
        fromLevel("abstract-level/package.json").version,
        fromPackage("./package.json").dependencies["abstract-level"],
      );
    });

    await t.test("destiny dev --app runs a copy of the ledger", async (t) => {
      const ledger = join(cwd, "node_modules/destiny-bft/examples/ledger");
      cpSync(ledger, join(cwd, "ledger"), { recursive: true });
      const program = [join(cwd, "node_modules/.bin/destiny")];
      const dev = await startDev(t, ["--app", "ledger/app.js"], { cwd, program });
      assert.match(await sh(cwd, "node", "ledger/demo.js"), /Alice has 70 and Bob has 30/);
      assert.equal(await dev.ctrlC(), 0);
      assert.deepEqual(dev.pids.filter(isAlive), []);
    });

    await t.test("every command and entry point loads with what was installed", async () => {
      const program = `
        import "destiny-bft";
        import "destiny-bft/app";
        import "destiny-bft/client";
        import "destiny-bft/testing";
        import "destiny-bft/verify";
        import { createProgram } from "./node_modules/destiny-bft/dist/cli/program.js";
        await createProgram(() => true);`;
      await sh(cwd, "node", "--input-type=module", "--eval", program);
    });

    await t.test("a pack of the ledger runs where nothing is installed", async (t) => {
      const elsewhere = scratch();
      const entry = "node_modules/destiny-bft/examples/ledger/app.js";
      const program = [join(cwd, "node_modules/.bin/destiny")];
      await sh(cwd, ...program, "app", "pack", entry, "--out", join(elsewhere, "ledger.mjs"));
      const dev = await startDev(t, ["--app", "ledger.mjs"], { cwd: elsewhere, program });
      assert.match(dev.output, /runs ledger version 1/);
      assert.equal(await dev.ctrlC(), 0);
    });

    await t.test("the types compile under strict, the package's own included", async () => {
      assert.ok(!existsSync(join(cwd, "node_modules/@types")), "they must need none of Node's");
      copyFileSync(join(ROOT, "test/package/consumer.mts"), join(cwd, "consumer.mts"));
      const flags = ["--strict", "--noEmit", "--module", "nodenext", "--target", "es2023"];
      await sh(cwd, "node", TSC, ...flags, "consumer.mts");
    });
  });
}

test("npm install -g . in a fresh clone gives a command that runs anywhere", async (t) => {
  const [clone, prefix] = [scratch(), scratch()];
  await sh(clone, "git", "clone", "--quiet", ROOT, ".");
  await sh(clone, ...INSTALL, "-g", "--prefix", prefix, ".");
  const dev = await startDev(t, [], { cwd: scratch(), program: [join(prefix, "bin/destiny")] });
  assert.equal(await dev.ctrlC(), 0);
  assert.ok(existsSync(join(prefix, "lib/node_modules/destiny-bft/deploy/systemd")));
});
