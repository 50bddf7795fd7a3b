// What the library makes of its arguments: unknown options, other realms, great sizes and secrets.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { after, before, test } from "node:test";
import { setImmediate as nextTurn } from "node:timers/promises";
import { inspect } from "node:util";
import { runInNewContext } from "node:vm";
import { connect, KvClient, startReplica, verifyReceipt } from "destiny-bft";
import { verifyReceipt as verifyPortably } from "destiny-bft/verify";
import { scratch } from "../support/cli.js";
import { startCluster } from "../support/cluster.js";
import "../support/faults.js";

const MIB = 2 ** 20;
let cluster, client, kv, clusterText, keyText;

before(async () => {
  cluster = await startCluster();
  client = await cluster.connect();
  kv = new KvClient(client);
  [clusterText, keyText] = [cluster.clusterFile, cluster.clientKeyFile].map((path) =>
    readFileSync(path, "utf8"),
  );
});
after(() => cluster.close());

async function warningsOf(t, action) {
  const { mock } = t.mock.method(process, "emitWarning", () => {});
  await action();
  mock.restore();
  return mock.calls.map((call) => call.arguments[0]);
}

test("every call runs with an unknown option, and warns of it once", async (t) => {
  const { receipt } = await kv.get("k");
  const entry = { key: "ab".repeat(32), name: "auditor", role: "reader" };
  const calls = {
    connect: (options) => cluster.connect(options),
    close: async (options) => (await cluster.connect()).close(options),
    submit: (options) => client.submit(Buffer.from(receipt.command, "hex"), options),
    status: (options) => client.status(options),
    KvClient: (options) => new KvClient(client, options),
    "kv.put": (options) => kv.put("k", "1", options),
    "kv.get": (options) => kv.get("k", options),
    "kv.incr": (options) => kv.incr("k", { by: 2, ...options }),
    "kv.del": (options) => kv.del("k", options),
    "kv.list": (options) => kv.list("", { start: "a", limit: 1, ...options }),
    "kv.txn": (options) => kv.txn({}, options),
    "access.add": (options) => client.access.add(entry, options),
    "access.list": (options) => client.access.list(options),
    "access.revoke": (options) => client.access.revoke(entry.key, options),
    "access.snapshot": (options) => client.access.snapshot(options),
    verifyReceipt: (options) => verifyReceipt(receipt, cluster.clusterFile, options),
    startReplica: (options) => assert.rejects(startReplica({ dir: scratch(), ...options })),
  };
  for (const [name, call] of Object.entries(calls)) {
    const warnings = await warningsOf(t, async () => {
      for (let i = 0; i < 2; i++) await call({ ttl: 5, unset: undefined });
    });
    const firstSentences = warnings.map((text) => text.split(". ")[0]);
    assert.deepEqual(firstSentences, [`${name} ignores the unknown option "ttl"`]);
  }
  const others = await warningsOf(t, async () => {
    await client.access.add({ ...entry, key: "cd".repeat(32), expires: 1 });
    verifyPortably(receipt, JSON.parse(clusterText), { strict: true });
    await kv.list("a", "b");
  });
  assert.match(
    others.join("\n"),
    /"expires".*\n.*"strict".*\nkv.list ignores options that are not/,
  );
});

test("a warning reaches the process, and known options give none", async (t) => {
  const warnings = [];
  const listener = ({ name, code }) => warnings.push([name, code]);
  process.on("warning", listener);
  t.after(() => process.off("warning", listener));
  const options = { signal: new AbortController().signal, timeoutMs: 60_000 };
  await kv.incr("n", { ...options, by: 1 });
  await cluster.connect({ replica: 0, timeoutMs: 60_000, queueBytesMax: MIB });
  await kv.get("n", { ...options, timeout: 1 });
  await nextTurn();
  assert.deepEqual(warnings, [["DestinyWarning", "DESTINY_UNKNOWN_OPTION"]]);
});

test("a client that wraps submit is still handed its own options", async (t) => {
  let traced;
  const submit = (command, options) => ((traced = options.trace), client.submit(command, options));
  await warningsOf(t, () => new KvClient({ submit }).incr("n", { by: 1, trace: 7 }));
  assert.equal(traced, 7);
});

test("bytes, lists and objects of another realm serve as this one's", async () => {
  const foreign = (code) => runInNewContext(`(${code})`);
  const [key, value] = [
    foreign("Uint8Array.of(0, 114, 0).subarray(1, 2)"),
    foreign("Uint8Array.of(118)"),
  ];
  const other = await connect(foreign(`{ cluster: ${clusterText}, key: ${keyText} }`));
  cluster.clients.push(other);
  const store = new KvClient(other);
  await store.put(key, value, foreign("{ timeoutMs: 60000 }"));
  const { entries } = await store.list(key, { start: key });
  assert.deepEqual(
    entries.map((entry) => `${Buffer.from(entry.key)}`),
    ["r"],
  );
  const { succeeded, receipt } = await store.txn(
    foreign(`{
      compare: [{ key: Uint8Array.of(114), value: Uint8Array.of(118) }],
      success: [{ op: "get", key: Uint8Array.of(114) }],
    }`),
  );
  assert.equal(succeeded, true);
  const again = await other.submit(
    foreign(`Uint8Array.of(${[...Buffer.from(receipt.command, "hex")]})`),
  );
  for (const verifier of [verifyReceipt, verifyPortably]) {
    assert.equal(
      verifier(foreign(JSON.stringify(again.receipt)), foreign(clusterText)).failed,
      false,
    );
  }
  for (const lookalike of [
    "new Uint16Array(1)",
    '{ [Symbol.toStringTag]: "Uint8Array", length: 1 }',
  ]) {
    await assert.rejects(store.get(foreign(lookalike)), { code: "invalid" });
  }
});

test("input past a limit is refused by name before it is copied, and the rest is not read", async (t) => {
  const [text, bytes] = ["é".repeat(2 * MIB), Buffer.alloc(4 * MIB)];
  const unread = {
    get op() {
      throw new Error("An operation past the limit was read");
    },
  };
  const put = (value) => ({ op: "put", key: "k", value });
  const large = put(bytes.subarray(0, MIB));
  const { mock } = t.mock.method(Buffer, "from");
  for (const [call, message] of [
    [() => client.submit(text), /command has 4194304 bytes; the limit is 2097152/],
    [() => client.submit(bytes), /command has 4194304 bytes/],
    [() => kv.put("k", text), /value has 4194304 bytes; the limit is 1048576/],
    ...["get", "del", "incr"].map((op) => [() => kv[op](text), /key has 4194304 bytes/]),
    [() => kv.list(text), /prefix has 4194304 bytes/],
    [() => kv.list("", { start: text }), /start key has 4194304 bytes; the limit is 4097/],
    [() => kv.txn({ failure: [put(text)] }), /value of failure\[0\] has 4194304 bytes/],
    [
      () => kv.txn({ success: [large, large, unread] }),
      /success\[1\], the command has 2097154 bytes/,
    ],
    [() => kv.txn({ success: Array(1025).fill(unread) }), /1025 operations/],
    [() => kv.txn({ compare: Array(2 ** 32 - 1) }), /4294967295 comparisons/],
  ]) {
    await assert.rejects(call, { name: "NotRunError", code: "limit", message });
  }
  assert.equal(mock.calls.filter((call) => call.arguments[0].length >= MIB).length, 0);
});

test("no error or warning repeats a secret key that is given in the wrong place", async (t) => {
  const { secretKey } = JSON.parse(keyText);
  const { receipt } = await kv.get("k");
  const files = { cluster: cluster.clusterFile, key: cluster.clientKeyFile };
  for (const secret of [secretKey, keyText, Buffer.from(keyText), [secretKey]]) {
    const calls = [
      ...["cluster", "key", "replica", "timeoutMs", "queueBytesMax"].map(
        (name) => () => connect({ ...files, [name]: secret }),
      ),
      () => connect(secret),
      () => verifyReceipt(receipt, secret),
      () => verifyReceipt(secret, files.cluster),
      () => verifyPortably(receipt, secret),
      () => client.status({ timeoutMs: secret }),
      () => kv.get("k", { timeoutMs: secret }),
      () => kv.incr("k", { by: secret }),
      () => kv.list("", { limit: secret }),
      () => kv.txn({ [secret]: [] }),
    ];
    for (const call of calls) {
      await assert.rejects(
        async () => call(),
        (error) => !inspect(error, { depth: 5 }).includes(secretKey.slice(0, 32)),
        `${call}`,
      );
    }
  }
  const warnings = await warningsOf(t, () => kv.get("k", { [secretKey]: secretKey }));
  assert.deepEqual(warnings, ["kv.get ignores an unknown option. It takes signal, timeoutMs"]);
});

// Last, since it uses up the process's warnings.
test("warnings stop after a hundred, and the last says so", async (t) => {
  const options = Object.fromEntries(Array.from({ length: 500 }, (_, i) => [`option${i}`, i]));
  const warnings = await warningsOf(t, () => kv.get("k", options));
  assert.ok(warnings.length > 50 && warnings.length <= 101, `${warnings.length}`);
  assert.match(warnings.at(-1), /ignored without a warning/);
});
