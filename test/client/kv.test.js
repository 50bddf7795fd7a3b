import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { after, before, test } from "node:test";
import { KvClient, verifyReceipt } from "destiny-bft";
import { startCluster } from "../support/cluster.js";

const MIB = 2 ** 20;
const bytes = (text) => new TextEncoder().encode(text);
const textOf = (value) => value && new TextDecoder().decode(value);
const times = (length, make) => Array.from({ length }, (_, i) => make(i));
const notRun = (code, message) => ({ name: "NotRunError", outcome: "not-run", code, message });
const failed = (message) => ({ name: "CommandFailedError", outcome: "failed", message });

let cluster, client, kv;
before(async () => {
  cluster = await startCluster();
  client = await cluster.connect({ timeoutMs: 120_000 });
  kv = new KvClient(client);
});
after(() => cluster.close());

test("put, get and del tell an empty value from a missing one", async () => {
  assert.equal((await kv.get("k")).value, undefined);
  const first = await kv.put("k", "green");
  const { value, revision } = await kv.get(bytes("k"));
  assert.deepEqual([value, revision], [bytes("green"), first.revision]);
  assert.ok((await kv.put("k", "")).revision > first.revision);
  assert.deepEqual((await kv.get("k")).value, bytes(""));
  assert.equal((await kv.del("k")).deleted, true);
  assert.equal((await kv.del("k")).deleted, false);
  assert.equal((await kv.get("k")).revision, 0);
});

test("a counter is exact to 64 bits, and never wraps", async () => {
  const most = 2n ** 63n - 1n;
  assert.equal((await kv.incr("n")).value, 1n);
  assert.equal((await kv.incr("n", { by: most - 1n })).value, most);
  await assert.rejects(kv.incr("n"), failed(/64-bit limit/));
  assert.equal(textOf((await kv.get("n")).value), `${most}`);
  await assert.rejects(kv.incr("n", { by: 0.5 }), notRun("invalid", /bigint or a safe integer/));
  await assert.rejects(kv.incr("n", 5), notRun("invalid", /\{ by: 5 \}/));
});

test("thousands of overlapping calls run once each, in call order, in few requests", async () => {
  const counts = await Promise.all(times(5000, () => kv.incr("order")));
  counts.forEach(({ value }, i) => assert.equal(value, BigInt(i + 1)));
  assert.ok(counts[0].receipt.commandPath.count > 100);

  const mixed = await Promise.all([
    kv.put("mixed", "10"),
    kv.txn({ success: [{ op: "incr", key: "mixed" }] }),
    client.access.list(),
    kv.incr("mixed"),
    kv.list("mixed"),
    kv.del("mixed"),
    kv.get("mixed"),
  ]);
  assert.deepEqual([textOf(mixed[4].entries[0].value), mixed[6].value], ["12", undefined]);
});

test("a read through any replica sees a write that was acknowledged through another", async () => {
  const clients = await Promise.all(times(3, (replica) => cluster.connect({ replica })));
  const stores = clients.map((each) => new KvClient(each));
  for (let i = 0; i < 12; i++) {
    await stores[i % 3].put("baton", `${i}`);
    assert.equal(textOf((await stores[(i + 1) % 3].get("baton")).value), `${i}`);
  }
});

test("list pages through a prefix in byte order", async () => {
  const keys = times(2500, (i) => `page/${String(i).padStart(4, "0")}`);
  await Promise.all(["page", "page0", ...keys.toReversed()].map((key) => kv.put(key, key)));
  const [sizes, found] = [[], []];
  for (let start = ""; start !== undefined;) {
    const page = await kv.list("page/", { start });
    sizes.push(page.entries.length);
    found.push(...page.entries.map(({ key }) => textOf(key)));
    start = page.next;
  }
  assert.deepEqual([sizes, found], [[1000, 1000, 500], keys]);

  const ends = [[0xff], [0xff, 0], [0xff, 0xff]].map((key) => new Uint8Array(key));
  await Promise.all(ends.map((key) => kv.put(key, "")));
  const { entries } = await kv.list(ends[0]);
  assert.deepEqual(
    entries.map(({ key }) => key),
    ends,
  );
});

test("a transaction compares values and revisions, and runs one branch", async () => {
  const { revision } = await kv.put("t", "m");
  const holds = async (...compare) => (await kv.txn({ compare })).succeeded;
  const table = { "=": "010", "!=": "101", "<": "001", "<=": "011", ">": "100", ">=": "110" };
  for (const [op, expected] of Object.entries(table)) {
    const answers = await Promise.all([
      ...["l", "m", "n"].map((value) => holds({ key: "t", op, value })),
      ...[-1, 0, 1].map((step) => holds({ key: "t", op, revision: revision + step })),
      holds({ key: "absent", op, value: "" }),
    ]);
    assert.equal(answers.map(Number).join(""), expected.repeat(2) + Number(op === "!="), op);
  }

  const outcome = await kv.txn({
    compare: [
      { key: "t", value: "m" },
      { key: "t", revision: 0 },
    ],
    success: [{ op: "del", key: "t" }],
    failure: [
      { op: "put", key: "u", value: "4" },
      { op: "incr", key: "u", by: 3 },
      { op: "get", key: "t" },
    ],
  });
  assert.equal(outcome.succeeded, false);
  assert.deepEqual(outcome.results, [
    { op: "put", revision: outcome.revision },
    { op: "incr", value: 7n, revision: outcome.revision },
    { op: "get", value: bytes("m"), revision },
  ]);
});

test("a transaction that fails half-way changes nothing, and proves it", async () => {
  const success = [
    { op: "put", key: "half", value: "word" },
    { op: "incr", key: "half" },
  ];
  await assert.rejects(kv.txn({ success }), ({ receipt, code }) => {
    assert.equal(code, "application");
    return verifyReceipt(receipt, cluster.clusterFile).failed;
  });
  assert.equal((await kv.get("half")).value, undefined);
});

test("what is at a limit is stored, and what is past one is refused by name", async () => {
  const [key, value] = [randomBytes(4096), randomBytes(MIB)];
  await kv.put(key, value);
  assert.ok(value.equals((await kv.get(key)).value));
  assert.ok(value.equals((await kv.list(key)).entries[0].value));
  const get = { op: "get", key: "k" };
  assert.equal((await kv.txn({ success: times(1024, () => get) })).results.length, 1024);

  const put = { op: "put", key: "k", value };
  for (const [call, message] of [
    [() => kv.put("", "v"), /key is empty/],
    [() => kv.get(randomBytes(4097)), /key has 4097 bytes; the limit is 4096/],
    [() => kv.put("k", Buffer.alloc(MIB + 1)), /value has 1048577 bytes; the limit is 1048576/],
    [() => kv.list("", { limit: 10_001 }), /page has 10001 entries; the limit is 10000/],
    [() => kv.txn({ success: times(1025, () => get) }), /1025 operations; the limit is 1024/],
    [() => kv.txn({ success: [put, put] }), /command has \d+ bytes; the limit is 2097152/],
  ]) {
    await assert.rejects(call, notRun("limit", message));
  }
});

test("a result above the limit fails its command, and large results in a row all arrive", async () => {
  const value = randomBytes(MIB);
  await kv.put("large", value);
  const write = { op: "put", key: "undone", value: "v" };
  for (const gets of [2, 1000]) {
    const success = [write, ...times(gets, () => ({ op: "get", key: "large" }))];
    await assert.rejects(kv.txn({ success }), failed(/result.* 2097152 bytes/));
  }
  assert.equal((await kv.get("undone")).value, undefined);

  const calls = times(12, () => [kv.get("large"), kv.incr("between")]).flat();
  for (const [i, answer] of (await Promise.all(calls)).entries()) {
    if (i % 2 === 0) assert.ok(value.equals(answer.value));
    else assert.equal(answer.value, BigInt((i + 1) / 2));
  }
});

test("wrong arguments reject the promise, and a misspelt guard is never ignored", async () => {
  for (const [call, message] of [
    [() => kv.put("k", 7), /value must be a string or a Uint8Array, not number/],
    [() => kv.put("k"), /value is missing/],
    [() => kv.put("\ud800", "v"), /not valid Unicode/],
    [() => kv.get("k", { timeoutMs: NaN }), /timeoutMs must be a number above 0/],
    [() => kv.get("k", { signal: new AbortController() }), /must be an AbortSignal/],
    [() => kv.txn({ compares: [] }), /unknown field "compares"/],
    [() => kv.txn({ compare: [{ key: "k" }] }), /either a value or a revision/],
    [() => kv.txn({ success: [{ op: "set", key: "k" }] }), /success\[0\]\.op must be/],
  ]) {
    await assert.rejects(call(), notRun("invalid", message));
  }
  await assert.rejects(client.submit("garbage"), failed(/not a command of the key-value store/));
});

test("a buffer may be reused as soon as the call is made", async () => {
  const buffer = Buffer.from("first");
  const calls = [
    kv.put("reuse/1", buffer),
    kv.txn({ success: [{ op: "put", key: "reuse/2", value: buffer }] }),
  ];
  buffer.fill(0);
  await Promise.all(calls);
  const { entries, receipt } = await kv.list("reuse/");
  assert.deepEqual(
    entries.map(({ value }) => textOf(value)),
    ["first", "first"],
  );
  verifyReceipt(receipt, cluster.clusterFile);
  const answer = await kv.get("reuse/1");
  answer.value.fill(0);
  verifyReceipt(answer.receipt, cluster.clusterFile);
});
