import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { defineApp, kvApp, KvClient } from "destiny-bft";
import { NotDeterministicError, testApp } from "destiny-bft/testing";
import { scratch } from "../support/cli.js";

const bytes = (value) => new TextEncoder().encode(String(value));
const appOf = (execute) => testApp(defineApp({ name: "sample", version: 1, execute }));
const caught = (message) => ({ name: NotDeterministicError.name, message });

test("the built-in store is deterministic, scans included", async () => {
  const app = await testApp(kvApp);
  const kv = new KvClient(app);
  await Promise.all([kv.put("b", "2"), kv.put("a", "1"), kv.put("c", "3"), kv.del("b")]);
  const { entries, next } = await kv.list("", { limit: 1 });
  assert.deepEqual(entries, [{ key: bytes("a"), value: bytes(1), revision: 2 }]);
  assert.deepEqual((await kv.list("", { start: next })).entries[0].key, bytes("c"));
  assert.equal((await kv.incr("c")).value, 4n);
  await app.replay();
});

test("a throw undoes its writes and keeps its cause, and the engine's rules hold", async () => {
  const app = await appOf((command, { store, client, role }) => {
    store.put("last", command);
    if (command.length === 1) return command.missing.field;
    return command.length === 2 ? new Uint8Array(2 ** 21 + 1) : bytes([client, role]);
  });
  const { result } = await app.submit("good", { client: "ann", role: "writer" });
  assert.deepEqual(result, bytes("ann,writer"));
  await assert.rejects(app.submit("x"), ({ name, message, cause }) => {
    assert.deepEqual([name, message], ["CommandFailedError", "TypeError"]);
    return /field/.test(cause.message);
  });
  await assert.rejects(app.submit("xx"), { code: "limit", message: /result may have at most/ });
  await assert.rejects(app.submit("other", { role: "reader" }), { code: "forbidden" });
  assert.deepEqual(app.get("last"), bytes("good"));
});

test("the clock, randomness and the locale are caught even if two runs agree", async () => {
  const originals = [Date, Date.now, Math.random, "".localeCompare];
  for (const [named, read] of [
    [/Date\.now\(\)/, () => Date.now() > 0],
    [/new Date\(\)/, () => new Date().getUTCFullYear()],
    [/getHours\(\)/, () => new Date(0).getHours()],
    [/Math\.random\(\)/, () => Math.random() < 2],
    [/crypto\.randomUUID\(\)/, () => randomUUID().length],
    [/localeCompare\(\)/, () => "a".localeCompare("B")],
    [/setImmediate\(\)/, () => void setImmediate(() => {})],
  ]) {
    const app = await appOf(() => bytes(read()));
    await assert.rejects(app.submit(""), caught(named));
  }
  assert.deepEqual([Date, Date.now, Math.random, "".localeCompare], originals);
  const fixed = await appOf(() => bytes(new Date(0).toISOString()));
  assert.deepEqual((await fixed.submit("")).result, bytes("1970-01-01T00:00:00.000Z"));
});

test("state outside the store is caught in a result, in a write, or on replay", async () => {
  let count = 0;
  const counting = await appOf(() => bytes(++count));
  await assert.rejects(counting.submit(""), caught(/command 1: it gave another result/));
  const writing = await appOf((command, { store }) => (store.put("k", bytes(++count)), command));
  await assert.rejects(writing.submit(""), caught(/made other writes/));

  const seen = new Set();
  const remembering = await appOf((command) => bytes(seen.add(`${command}`).size));
  await remembering.submit("a");
  await remembering.submit("b");
  await assert.rejects(remembering.replay(), caught(/after later commands/));
});

test("given a module, it also catches what a restart would change", async () => {
  const module = join(scratch(), "app.mjs");
  const source = `const salt = Uint8Array.from(crypto.getRandomValues(new Uint8Array(16)));
    export default { name: "salted", version: 1, execute: () => salt };`;
  writeFileSync(module, source);
  const app = await testApp(module);
  await assert.rejects(app.submit(""), caught(/after a restart/));
});

test("a command that needs much of the stack is caught, and one 1,000 calls deep is not", async () => {
  const descend = (depth) => (depth === 0 ? 0 : 1 + descend(depth - 1));
  const app = await appOf((command) => Buffer.from(String(descend(Number(String(command))))));
  await app.submit("1000");
  await assert.rejects(app.submit("Infinity"), { code: "application", message: /RangeError/ });
  const deepening = async () => {
    for (let depth = 2000; ; depth += 1000) await app.submit(String(depth));
  };
  await assert.rejects(deepening, /depends on the depth of the stack/);
});

test("a read that a variable saves is caught, though the result is the same", async () => {
  let read = false;
  const app = await appOf((_, { store }) => {
    if (!read) read = !store.get("settings");
    return new Uint8Array(0);
  });
  await assert.rejects(app.submit("x"), /made other calls to the store/);
});
