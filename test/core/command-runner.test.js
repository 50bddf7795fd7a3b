import assert from "node:assert/strict";
import { test } from "node:test";
import fc from "fast-check";
import { CommandRunner } from "../../dist/core/rules/command-runner.js";
import { VERSION_1 } from "../../dist/core/rules/constants.js";
import { nextDigest } from "../../dist/core/rules/digest.js";
import { WriteSet } from "../../dist/core/rules/write-set.js";
import { sha256 } from "../../dist/crypto/sha256.js";

const DONE = new Uint8Array(0);
const text = (bytes) => bytes && Buffer.from(bytes).toString();

/** Runs commands in one block, over stored rows. Gives each result as text. */
function block(stored = {}, state = undefined) {
  const rows = new Map(
    Object.entries(stored).map(([key, value]) => [`\x01${key}`, Buffer.from(value)]),
  );
  const writeSet = new WriteSet(VERSION_1, state ?? rows);
  const runner = new CommandRunner(VERSION_1, writeSet);
  const run = (execute, role = "writer") => {
    const app = { execute: (_, { store }) => execute(store) ?? DONE };
    for (;;) {
      const outcome = runner.runApplication(app, DONE, {
        client: "",
        role,
        height: 1,
        sequence: 1,
      });
      if (outcome.kind !== "needs-range") return text(outcome.result);
      const { start, end, rowsMax } = outcome.range;
      const inRange = [...rows]
        .filter(([key]) => key >= start && key < end)
        .sort(([a], [b]) => (a < b ? -1 : 1));
      runner.supply(outcome.range, inRange.slice(0, rowsMax), inRange.length > rowsMax);
    }
  };
  return {
    run,
    digest: () =>
      Buffer.from(nextDigest(VERSION_1, sha256, new Uint8Array(32), writeSet.writes)).toString(
        "hex",
      ),
  };
}

test("a throw undoes its command's writes and no others", () => {
  const { run, digest } = block({ old: "1" });
  run((store) => store.put("kept", "2"));
  const before = digest();
  const result = run((store) => {
    store.put("kept", "3");
    store.put("new", "4");
    store.delete("old");
    throw new Error("no funds");
  });
  assert.equal(result, "application: no funds");
  assert.equal(digest(), before);
  assert.equal(
    run((store) => Buffer.from(["old", "kept", "new"].map((key) => text(store.get(key))).join())),
    "1,2,",
  );
});

test("the runtime's own wording never reaches a result", () => {
  assert.equal(
    block().run((store) => store.get("missing").length),
    "application: TypeError",
  );
});

test("an application cannot catch its way past a limit or a role", () => {
  const swallowing = (key) => (store) => void assert.throws(() => store.put(key, "x"));
  assert.match(block().run(swallowing("k"), "reader"), /^forbidden: /);
  assert.match(block().run(swallowing("k".repeat(5000))), /^limit: a stored key/);
  assert.match(
    block().run(() => new Uint8Array(3 << 20)),
    /^limit: a result/,
  );
  assert.match(
    block().run(() => Promise.resolve(DONE)),
    /^application: execute must return/,
  );
});

test("a failure of the host is never a result, even if the application catches it", () => {
  const get = () => assert.fail("disk error");
  assert.throws(
    () => block({}, { get }).run((store) => void assert.throws(() => store.get("k"))),
    /disk error/,
  );
  assert.throws(
    () =>
      block().run(() => {
        throw new RangeError("Array buffer allocation failed");
      }),
    /allocation/,
  );
});

test("changing bytes after a get or a put does not change the store", () => {
  const { run } = block({ a: "1" });
  run((store) => {
    const bytes = store.get("a").fill("2");
    store.put("b", bytes);
    bytes.fill("3");
  });
  assert.equal(
    run((store) => Buffer.concat([store.get("a"), store.get("b")])),
    "12",
  );
});

test("paged scans over stored and staged rows agree with a plain map", () => {
  const key = fc.string({ unit: fc.constantFrom("a", "b", "c"), minLength: 1, maxLength: 3 });
  const writes = fc.array(fc.tuple(key, fc.boolean()), { maxLength: 30 });
  const prefixes = fc.constantFrom("", "a", "bc");
  const property = fc.property(
    fc.array(key, { maxLength: 30 }),
    writes,
    prefixes,
    fc.integer({ min: 1, max: 4 }),
    (keys, staged, prefix, limit) => {
      const model = Object.fromEntries(keys.map((name) => [name, "stored"]));
      const { run } = block(model);
      for (const [name, put] of staged) {
        run((store) => (put ? store.put(name, "staged") : store.delete(name)));
        if (put) model[name] = "staged";
        else delete model[name];
      }
      const listed = run((store) => {
        const lines = [];
        let start;
        do {
          const page = store.scan({ prefix, start, limit });
          assert.ok(page.entries.length <= limit);
          lines.push(...page.entries.map((entry) => `${text(entry.key)}=${text(entry.value)}`));
          start = page.next;
        } while (start);
        return Buffer.from(lines.join());
      });
      const expected = Object.keys(model)
        .filter((name) => name.startsWith(prefix))
        .sort();
      assert.equal(listed, expected.map((name) => `${name}=${model[name]}`).join());
    },
  );
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test("a client's text in an error is not taken for a failure of the host", () => {
  const parse = (amount) => () => {
    throw new RangeError(`not an amount: ${amount}`);
  };
  for (const amount of ["out of memory", "Array buffer allocation failed"]) {
    assert.equal(block().run(parse(amount)), "application: RangeError");
  }
});

test("recursion without end fails its command, even if it overflows within the store", () => {
  const deep = (frames) => (frames > 0 ? deep(frames - 1) + 1 : 0);
  const state = { get: () => Buffer.from(String(deep(100))) };
  const rootOf = (store, key) => rootOf(store, store.get(key)).subarray();
  assert.equal(
    block({}, state).run((store) => rootOf(store, "100")),
    "application: RangeError",
  );
});

test("a command looks the same however it reached the replica, and cannot be changed", () => {
  const app = {
    execute(command) {
      const seen = Buffer.from(command.toString());
      command.fill(0);
      return seen;
    },
  };
  const context = { client: "", role: "writer", height: 1, sequence: 1 };
  for (const command of [Buffer.from("hi"), new TextEncoder().encode("hi")]) {
    const { result } = new CommandRunner(
      VERSION_1,
      new WriteSet(VERSION_1, new Map()),
    ).runApplication(app, command, context);
    assert.deepEqual([text(result), text(command)], ["hi", "hi"]);
  }
});
