// What of an application's doings becomes a result, under each version's rules.
import assert from "node:assert/strict";
import crypto from "node:crypto";
import { EventEmitter } from "node:events";
import { test } from "node:test";
import { runInNewContext } from "node:vm";
import { gunzipSync } from "node:zlib";
import { LimitError } from "destiny-bft/app";
import { runCommand } from "./support/commands.js";
import "../support/faults.js";

const outcome = (execute, version = 2) => `${Buffer.from(runCommand(execute, { version }))}`;
const raise = (thrown) => () => {
  throw thrown;
};
const FAKE_FRAME = "\n    at mine (file:///app.js:1:1)";

// prettier-ignore
function assertBesideTemplate() {
  return [`Node parses the line of a failed assertion, and this one cannot be parsed alone:
    `, assert.ok(0)];
}

test("of an error that the runtime worded, only the kind is kept", () => {
  for (const [kind, execute] of [
    ["AssertionError", () => assert.deepEqual(["to"], ["to", "amount"])],
    ["AssertionError", () => assert.ok(1 > 2)],
    ["AssertionError", assertBesideTemplate],
    ["AssertionError", () => assert.throws(() => {})],
    ["AssertionError", () => assert.ifError(7)],
    ["DOMException", () => atob("*")],
    ["DOMException", () => structuredClone(() => {})],
    ["URIError", () => decodeURIComponent("%")],
    ["TypeError", () => new URL("nowhere")],
    ["RangeError", () => Buffer.alloc(1).readUInt32BE(0)],
    ["CompileError", () => new WebAssembly.Module(new Uint8Array(8))],
    ["AggregateError", raise(new AggregateError([], "All promises were rejected"))],
    ["SuppressedError", raise(Object.assign(new Error("lowered"), { name: "SuppressedError" }))],
    ["TypeError", () => runInNewContext("null.field")],
    ["Error", () => crypto.createHash("none")],
    ["Error", () => crypto.hash(`none${FAKE_FRAME}`, "")],
    ["Error", () => crypto.createPublicKey("no key")],
    ["Error", () => gunzipSync(Buffer.from("not gzip"))],
    ["Error", () => new EventEmitter().emit("error", 7)],
    ["a value was thrown", raise({ message: "a look-alike" })],
    ["a value was thrown", raise(null)],
  ]) {
    assert.equal(outcome(execute), `application: ${kind}`, `${execute}`);
  }
});

test("an application's own words are kept", () => {
  class RuntimeError extends Error {}
  for (const execute of [
    raise("mine"),
    raise(new RuntimeError("mine")),
    raise(Object.assign(new Error("mine"), { code: "ERR_NO_FUNDS" })),
    () => runInNewContext(`throw new Error("mine")`),
    () => assert.ok(false, "mine"),
    () => assert.fail("mine"),
    () => assert.equal(1, 2, "mine"),
    () => assert.deepEqual({ a: 1 }, { a: 2 }, "mine"),
    () => assert.match("a", /b/, "mine"),
  ]) {
    assert.equal(outcome(execute), "application: mine", `${execute}`);
  }
  const quoting = "no seat\n    at node:internal/x:1:1";
  assert.equal(outcome(raise(new Error(quoting))), `application: ${quoting}`);
});

test("version 1 keeps the results that it has always given", () => {
  assert.match(
    outcome(() => assert.deepEqual([1], [2]), 1),
    /^application: Expected values/,
  );
  assert.equal(
    outcome(() => runInNewContext("null.a"), 1),
    "application: a value was thrown",
  );
  assert.equal(outcome(raise(new LimitError("too much")), 1), "application: too much");
  assert.match(
    outcome(() => runInNewContext("new Uint8Array(1)"), 1),
    /must return a Uint8Array/,
  );
});

test("an application can fail a command as past a limit", () => {
  assert.equal(outcome(raise(new LimitError("too much"))), "limit: too much");
});

test("a failed allocation in another realm is no result", () => {
  const failure = runInNewContext(`new RangeError("Array buffer allocation failed")`);
  assert.throws(
    () => outcome(raise(failure)),
    (error) => error === failure,
  );
});

test("the store and results take bytes of any realm, and nothing that only claims to be", () => {
  const foreign = (text) => runInNewContext(`Uint8Array.of(${[...Buffer.from(text)]})`);
  const result = outcome((_, { store }) => {
    store.put(foreign("k"), foreign("v"));
    return foreign(
      `${store.get(foreign("k"))}${store.scan({ prefix: foreign("k") }).entries[0].key}`,
    );
  });
  assert.equal(result, "vk");
  assert.match(
    outcome(() => ({ [Symbol.toStringTag]: "Uint8Array" })),
    /must return/,
  );
});

test("a key, value or result far past its limit fails as a limit, and is not copied", (t) => {
  const huge = new Uint8Array(2 ** 29);
  const { mock } = t.mock.method(Buffer, "from");
  for (const execute of [
    (_, { store }) => store.get(huge),
    (_, { store }) => store.put("k", huge),
    () => huge,
  ]) {
    assert.match(outcome(execute), /^limit: /, `${execute}`);
  }
  assert.ok(mock.calls.every(({ result }) => result.length < huge.length));
});

test("a scan's unknown option warns once, and changes no result even if the warning fails", (t) => {
  const { mock } = t.mock.method(process, "emitWarning", raise(new Error("no stack left")));
  const scan = (_, { store }) => {
    for (const key of "ab") store.put(key, "");
    return Buffer.concat(store.scan({ reverse: true }).entries.map(({ key }) => key));
  };
  assert.deepEqual([outcome(scan, 1), outcome(scan, 2)], ["ab", "ab"]);
  assert.equal(mock.callCount(), 1);
  assert.match(mock.calls[0].arguments[0], /store\.scan ignores the unknown option "reverse"/);
});
