import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";
import { pathToFileURL } from "node:url";
import { testApp } from "destiny-bft/testing";
import { answering, project } from "../support/project.js";
import "../support/faults.js";

const text = ({ result }) => `${Buffer.from(result)}`;
const caught = (message) => ({ name: "NotDeterministicError", message });
const appOf = (read) =>
  testApp({ name: "sample", version: 1, execute: () => Buffer.from(String(read())) });
const moduleOf = (files, entry = "app.mjs") =>
  testApp(join(project(files, { installed: true }), entry));

function warningsOf(t) {
  const { mock } = t.mock.method(process, "emitWarning", () => {});
  return () => mock.calls.map((call) => call.arguments[0]).join("\n");
}

test("what depends on the time zone or the locale is caught", async () => {
  const originals = () => [process.env.TZ, Intl.Collator, JSON.parse, new Date(2027, 0).getTime()];
  const before = originals();
  for (const read of [
    () => new Date("2027-01-01T09:00").getTime(),
    () => Date.parse("1 July 2027"),
    () => new Date(2027, 0, 1).toISOString(),
    () => new Date(0).setHours(1),
    () => new Date(0).toDateString(),
    () => new Intl.DateTimeFormat("en-GB", { hour: "numeric" }).format(0),
    () => new Intl.NumberFormat().format(1234.5),
    () => new Intl.NumberFormat("tlh").format(1234.5),
    () => ["aa", "z"].sort(Intl.Collator().compare),
    () => 12345678n.toLocaleString(),
  ]) {
    await assert.rejects((await appOf(read)).submit(""), caught(/in the time zone/), `${read}`);
  }
  assert.deepEqual(originals(), before);
});

test("what names its zone and locale passes", async () => {
  const app = await appOf(() => [
    new Date("2027-01-01T09:00Z").getTime(),
    new Intl.NumberFormat("en-GB").format(1234.5),
    new Intl.DateTimeFormat("en-GB", { timeZone: "UTC" }).format(0),
  ]);
  assert.equal(text(await app.submit("")), "1798794000000,1,234.5,01/01/1970");
});

test("the wording of JSON.parse in an application's own error is caught", async () => {
  const app = await appOf(() => {
    try {
      return JSON.parse("{");
    } catch (error) {
      throw new Error(`bad order: ${error.message}`, { cause: error });
    }
  });
  await assert.rejects(app.submit(""), caught(/JSON\.parse's errors reworded/));
});

const RANDOM = "Math.random()";
for (const [what, files] of Object.entries({
  "a module": { "dep.mjs": `export default ${RANDOM};` },
  "a module's module": {
    "dep.mjs": `export { default } from "./deep.mjs";`,
    "deep.mjs": `export default ${RANDOM};`,
  },
  CommonJS: {
    "dep.mjs": `export { default } from "./near.cjs";`,
    "near.cjs": `module.exports = require("./far.cjs");`,
    "far.cjs": `module.exports = ${RANDOM};`,
  },
  "a package": {
    "dep.mjs": `export { default } from "salt";`,
    "node_modules/salt/index.js": `module.exports = ${RANDOM};`,
  },
  "a date read at loading": { "dep.mjs": `export default +new Date("2027-01-01T09:00");` },
  "an order made at loading": {
    "dep.mjs": `export default ["z", "aa"].sort((a, b) => a.localeCompare(b));`,
  },
})) {
  test(`an import that differs after a restart is caught: ${what}`, async () => {
    const app = await moduleOf({
      ...files,
      "app.mjs": answering("v", `import v from "./dep.mjs";`),
    });
    await assert.rejects(app.submit(""), caught(/after a restart/));
  });
}

test("a cache in an imported module is caught, however late it is first used", async () => {
  const app = await moduleOf({
    "last.mjs": `export const last = {};`,
    "app.mjs": answering(
      `String(command) === "get" ? last.value : (last.value = String(command))`,
      `import { last } from "./last.mjs";`,
    ),
  });
  for (let i = 0; i < 10; i++) await app.submit("set");
  await assert.rejects(app.submit("get"), caught(/command 11: .* after a restart/));
});

test("a test shares its imports with the application, and no other code sees another zone", async () => {
  const dir = project({
    "errors.mjs": `export class Refused extends Error {}`,
    "rate.txt": "7",
    "app.mjs": `import { readFileSync } from "node:fs";
      import { Refused } from "./errors.mjs";
      const rate = readFileSync(new URL("rate.txt", import.meta.url), "utf8");
      await new Promise((resolve) => setTimeout(resolve, 5));
      export default { name: "a", version: 1, execute() { throw new Refused(rate); } };`,
  });
  const { Refused } = await import(pathToFileURL(join(dir, "errors.mjs")));
  const zones = new Set([process.env.TZ]);
  const watch = setInterval(() => zones.add(process.env.TZ), 0).unref();
  const app = await testApp(join(dir, "app.mjs"));
  await assert.rejects(app.submit(""), (e) => e.message === "7" && e.cause instanceof Refused);
  clearInterval(watch);
  assert.equal(zones.size, 1);
});

test("a library that loads only once gets a warning, and the test goes on", async (t) => {
  const warnings = warningsOf(t);
  const app = await moduleOf({
    "once.mjs": `if (globalThis.loadedOnce) throw new Error("twice"); globalThis.loadedOnce = true;`,
    "app.mjs": answering(1, `import "./once.mjs";`),
  });
  assert.equal(text(await app.submit("")), "1");
  assert.match(warnings(), /cannot load the imports of sample again.*twice/);
});

test("an error that version 1 would record in Node's words gets a warning, as does an option", async (t) => {
  const warnings = warningsOf(t);
  await assert.rejects((await appOf(() => assert.ok(false, "mine"))).submit(""), /mine/);
  assert.equal(warnings(), "");
  const app = await appOf(() => assert.deepEqual([1], [2]));
  await assert.rejects(app.submit("", { rol: "reader" }), { message: "AssertionError" });
  assert.match(warnings(), /unknown option "rol"[^]*version 1 cluster records its wording/);
});

test("TypeScript loads with its enums, its ways of naming files, and its tsconfig", async () => {
  const files = {
    "package.json": `{ "type": "commonjs" }`,
    "tsconfig.json": `{ "compilerOptions": { "paths": { "@/*": ["./lib/*"] } } }`,
    "app.ts": `import { type Application, defineApp } from "destiny-bft/app";
      import { a } from "./lib/a.js";
      import { B } from "./lib/b";
      import c from "@/c";
      import d from "./d.json";
      const app: Application = defineApp({ name: "typed", version: 1,
        execute: () => Buffer.from([a, B.Two, c, d].join()) });
      export default app;`,
    "lib/a.ts": `import path = require("node:path"); export const a: string = path.basename("x/1");`,
    "lib/b.ts": `export enum B { Two = 2 }`,
    "lib/c/index.ts": `export default import.meta.url.includes("/lib/c/") ? 3 : 0;`,
    "d.json": "4",
  };
  assert.equal(text(await (await moduleOf(files, "app.ts")).submit("")), "1,2,3,4");
  await assert.rejects(moduleOf({ "app.ts": "let a: = 1" }, "app.ts"), /app\.ts:1:8: Unexpected/);
});
