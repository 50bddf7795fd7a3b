/** The lint of the architecture finds what it is for. `npm run lint` applies it to the real files. */
import assert from "node:assert/strict";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { Linter } from "eslint";
import ts from "typescript-eslint";
import architecture from "../../scripts/lint/plugin.js";

const ROOT = fileURLToPath(new URL("../..", import.meta.url));

/** What a rule says of `text`, were that the source of `module`. */
function lint(rule, module, text) {
  const config = {
    files: ["**/*.ts"],
    languageOptions: { parser: ts.parser },
    plugins: { architecture },
    rules: { [`architecture/${rule}`]: "error" },
  };
  const messages = new Linter({ cwd: ROOT }).verify(text, config, `${ROOT}src/${module}.ts`);
  return messages.map(({ message }) => message).join("\n");
}

test("an import against the layers is refused, inside the core too", () => {
  for (const [module, allowed, refused] of [
    ["core/rules/block", "../events", "../ports"],
    ["core/ordering/batcher", "../consensus/instance", "../consensus/hybster/hybster"],
    ["core/consensus/pbft/pbft", "../slotted/log", "../sbft/sbft"],
    ["client/connect", "../files/json", "../host/storage/storage"],
    ["apps/kv/app", "../../app", "../../formats/limits"],
  ]) {
    assert.equal(lint("layers", module, `import "${allowed}.js";`), "");
    assert.match(lint("layers", module, `import type { A } from "${refused}.js";`), /may not/);
    assert.match(lint("layers", module, `await import("${refused}.js");`), /may not/);
  }
  assert.match(lint("layers", "core/new/part", 'import "../env.js";'), /is in no layer/);
});

test("a cycle is refused, even one of types alone, and its path is named", () => {
  assert.equal(lint("no-cycle", "core/events", 'import "../formats/limits.js";'), "");
  assert.equal(
    lint("no-cycle", "core/events", 'import type { Fence } from "./fence.js";'),
    "Import cycle: core/events > core/fence > core/ports > core/events",
  );
});
