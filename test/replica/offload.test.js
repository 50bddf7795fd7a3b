import assert from "node:assert/strict";
import { test } from "node:test";
import { Worker } from "node:worker_threads";
import { runJob } from "../../dist/crypto/contract.js";
import { createCrypto } from "../../dist/crypto/create-crypto.js";
import { dealKeys } from "../../dist/crypto/deal.js";
import { makeClientKey } from "../../dist/files/client-key.js";
import { Offload, poolWorkers, spareThreads } from "../../dist/host/offload.js";
import { until } from "../support/net.js";
import "../support/faults.js";

const { publicKeys, secrets } = dealKeys("destiny", 3);
const cryptos = secrets.map(({ replica }) => createCrypto(publicKeys, replica));
const message = Buffer.from("a message");
const shares = [0, 1].map((replica) => ({
  replica,
  share: cryptos[replica].signShare("execution", message),
}));
const client = makeClientKey();
const signed = { key: client.publicKey, message, signature: client.sign(message) };
const identified = cryptos[1].sign(message);
const JOBS = [
  { kind: "sign-share", key: "execution", message },
  { kind: "verify-group", key: "execution", message, signature: shares[0].share },
  { kind: "verify-clients", signatures: [signed, { ...signed, message: Buffer.of(1) }, signed] },
  { kind: "sign", message },
  {
    kind: "verify-members",
    key: "identity",
    signatures: [1, 2, 7].map((replica) => ({ replica, message, signature: identified })),
  },
  {
    kind: "verify-members",
    key: "signer",
    signatures: [{ replica: 1, message, signature: identified }],
  },
  {
    kind: "verify-replicas",
    message,
    shares: [0, 1].map((r) => ({ replica: r, share: identified })),
  },
  { kind: "verify-clients", signatures: [{ ...signed, key: Buffer.alloc(0) }, signed] },
  { kind: "verify-clients", signatures: [] },
  { kind: "combine", key: "execution", shares },
  {
    kind: "combine-checked",
    key: "execution",
    message,
    shares: [shares[0], { ...shares[0], replica: 2 }],
  },
];

test("signature work is charged to whoever causes it, and slows input while it piles up", async (t) => {
  const turns = { congested: false, charge: t.mock.fn() };
  const offload = new Offload({ threads: 0, crypto: cryptos[0], turns, onFull() {} });
  t.after(() => offload.close());
  const run = () => new Promise((resolve) => offload.run(JOBS[1], resolve));
  const first = run();
  assert.deepEqual([turns.congested, turns.charge.mock.calls[0].arguments], [false, [1]]);
  const all = Promise.all([first, ...Array.from({ length: 10 }, run)]);
  assert.ok(turns.congested);
  await all;
  assert.ok(!turns.congested);
});

for (const threads of [0, 4]) {
  async function start(t) {
    const seen = { full: [], errors: [] };
    const offload = new Offload({
      threads,
      // With a pool, nothing may run here.
      crypto: threads === 0 ? cryptos[0] : undefined,
      keys: { publicKeys, secrets: secrets[0].replica },
      onFull: (full) => seen.full.push(full),
      onError: (error) => seen.errors.push(error),
    });
    t.after(() => offload.close());
    await until("the threads are ready", () => offload.threadsReady === poolWorkers(threads));
    return { ...seen, run: (job) => new Promise((resolve) => offload.run(job, resolve)) };
  }

  test(`${threads} threads give each job its result, and report a backlog until it clears`, async (t) => {
    const { run, full } = await start(t);
    const plain = (result) => (result instanceof Uint8Array ? [...result] : result);
    const expected = JOBS.map((job) => plain(runJob(cryptos[0], job)));
    assert.deepEqual((await Promise.all(JOBS.map(run))).map(plain), expected);
    assert.deepEqual(full, []);

    const many = { kind: "verify-clients", signatures: Array(1000).fill(signed) };
    const results = Promise.all(Array.from({ length: 11 }, () => run(many)));
    assert.deepEqual(full, [true]);
    await results;
    assert.deepEqual(full, [true, false]);
  });

  test(`${threads} threads report a job that throws`, async (t) => {
    const { run, errors } = await start(t);
    void run({ kind: "sign-share", key: "fast", message });
    assert.match((await until("it fails", () => errors[0])).message, /share of that key/);
  });
}

async function startPool(t, threads) {
  const keys = { publicKeys, secrets: secrets[0].replica };
  const offload = new Offload({ threads, keys, onFull() {}, onError: assert.ifError });
  t.after(() => offload.close());
  await until("the threads are ready", () => offload.threadsReady === poolWorkers(threads));
  return (job) => new Promise((resolve) => offload.run(job, resolve));
}

test("the small jobs of a turn leave in one message", async (t) => {
  const run = await startPool(t, 1);
  const posts = t.mock.method(Worker.prototype, "postMessage");
  const one = (signature) => run({ kind: "verify-clients", signatures: [signature] });
  const verdicts = await Promise.all([signed, { ...signed, key: message }, signed].map(one));
  assert.deepEqual([verdicts, posts.mock.callCount()], [[[true], [false], [true]], 1]);
});

test("a short job does not wait behind a long one while a worker is idle", async (t) => {
  const run = await startPool(t, 4);
  const long = run({ kind: "verify-clients", signatures: Array(5000).fill(signed) });
  const short = run({ kind: "sign", message });
  assert.equal(await Promise.race([long.then(() => "long"), short.then(() => "short")]), "short");
});

test("a vote's check goes before the clients' signatures that wait for the same worker", async (t) => {
  const run = await startPool(t, 1);
  const many = { kind: "verify-clients", signatures: Array(500).fill(signed) };
  const last = Array.from({ length: 8 }, () => run(many)).at(-1);
  const signatures = [{ replica: 1, message, signature: identified }];
  const vote = run({ kind: "verify-members", key: "identity", signatures });
  assert.deepEqual(await Promise.race([last.then(() => "the clients'"), vote]), [true]);
});

test("a buffer that a job names is moved, and any other is left as it was", async (t) => {
  const run = await startPool(t, 1);
  const [kept, moved] = [new Uint8Array(message), new Uint8Array(message)];
  const signatures = await Promise.all([
    run({ kind: "sign", message: kept }),
    run({ kind: "sign", message: moved, transfer: [moved.buffer] }),
  ]);
  for (const signature of signatures) assert.ok(cryptos[1].verifyReplica(0, message, signature));
  assert.deepEqual([kept.length, moved.length], [message.length, 0]);
});

test("the pool leaves a thread each to the network and the signer", () => {
  assert.deepEqual([0, 1, 2, 3, 4, 7].map(poolWorkers), [0, 1, 1, 1, 2, 5]);
});

test("threads are taken only from cores that no replica on the host needs", () => {
  const on = (...hosts) => ({ replicas: hosts.map((host) => ({ address: { host } })) });
  assert.equal(spareThreads(on("127.0.0.1", "::1", "localhost"), 0, 4), 0);
  assert.equal(spareThreads(on("a", "b", "b"), 0, 8), 7);
  assert.equal(spareThreads(on("a", "b", "b"), 1, 8), 3);
  assert.equal(spareThreads(on("a", "b", "c"), 0, 64), 8);
});
