import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { Worker } from "node:worker_threads";
import { createCrypto } from "../../dist/crypto/create-crypto.js";
import { initCluster } from "../../dist/host/directories/init.js";
import { loadReplicaSettings } from "../../dist/host/directories/replica-dir.js";
import { openSigner } from "../../dist/host/signer/open.js";
import { KvClient } from "../../dist/index.js";
import { attestationBytes } from "../../dist/trusted/contract.js";
import { verifyCertificate } from "../../dist/trusted/verify.js";
import { createCluster, editJson } from "../support/cluster.js";
import { claim, promised, scratch } from "../support/keys.js";
import "../support/faults.js";

async function prepare(t) {
  const { replicaDirs } = await initCluster({ dir: scratch(t) });
  return { ...loadReplicaSettings(replicaDirs[0]), threads: 1 };
}

async function open(t, replica, onFailure = assert.fail) {
  const warnings = [];
  const onWarning = (...line) => warnings.push(line.join(": "));
  const handle = await openSigner(replica, { onFailure, onWarning });
  t.after(() => handle.close());
  return { handle, warnings, ...promised(handle.signer) };
}

test("the signer's rules hold on its thread, and across a restart", async (t) => {
  const replica = await prepare(t);
  const { domain } = replica.cluster;
  const crypto = createCrypto(replica.cluster);
  const first = await open(t, replica);
  const posts = t.mock.method(Worker.prototype, "postMessage");
  const [output, rival, next] = await Promise.all(
    [claim(2, 5), claim(2, 5, { fill: 2 }), claim(2, 6)].map((asked) => first.share(asked)),
  );
  assert.equal(posts.mock.callCount(), 1);
  const attested = attestationBytes(domain, 0, claim(2, 5), output.share);
  assert.ok(crypto.verifySigner(0, attested, output.attestation));
  assert.deepEqual([rival, next.share.length], ["stale", 96]);
  await first.handle.close();

  const second = await open(t, replica);
  assert.equal(await second.share(claim(2, 6, { fill: 2 })), "stale");
  assert.deepEqual(await second.share(claim(2, 5)), output);
  const certificate = await second.continue(claim(3, 0));
  assert.deepEqual(certificate.lastShare, { view: 2, step: 6 });
  assert.ok(verifyCertificate(crypto, domain, 0, claim(3, 0), certificate));
  assert.equal(await second.observe(claim(9, 9, { instance: 99 }), output), false);
  assert.deepEqual([second.handle.state(), second.warnings], ["ready", []]);
});

test("counters put back from a copy lock the thread, and it says so at its next start", async (t) => {
  const replica = await prepare(t);
  const file = join(replica.signerDir, "counters");
  const copy = fs.readFileSync(file);
  const first = await open(t, replica);
  const output = await first.share(claim(0, 1));
  await first.handle.close();
  fs.writeFileSync(file, copy);
  const second = await open(t, replica);
  assert.equal(await second.observe(claim(0, 1), output), true);
  assert.equal(second.handle.state(), "locked");
  await second.handle.close();
  const third = await open(t, replica);
  assert.equal(third.handle.state(), "locked");
  assert.match(third.warnings.join(), /is locked.*rolled back/);
  assert.equal(await third.share(claim(0, 2)), "locked");
});

test("a thread that cannot open its files says why", async (t) => {
  const replica = await prepare(t);
  const first = await open(t, replica);
  await assert.rejects(open(t, replica), /in use by another signer/);
  await assert.rejects(open(t, { ...replica, threads: 0 }), /in use by another signer/);
  await first.handle.close();
  fs.rmSync(join(replica.signerDir, "lock"));
  fs.mkdirSync(join(replica.signerDir, "lock"));
  await assert.rejects(open(t, replica), /^ConfigError: Cannot open \S+lock: it is a directory/);
});

test("a failed write is reported, and its share never leaves", async (t) => {
  const replica = await prepare(t);
  let onFailure;
  const failed = new Promise((resolve) => (onFailure = resolve));
  const { handle } = await open(t, replica, onFailure);
  // More counters than the file has room for, so it must be written anew, which this prevents.
  fs.mkdirSync(join(replica.signerDir, "counters.next"));
  const done = t.mock.fn();
  for (let step = 1; step <= 30_000; step++) handle.signer.continue(claim(0, step), done);
  assert.match((await failed).message, /^Cannot write \S+counters: .*mend the disk/);
  await handle.close();
  assert.equal(done.mock.callCount(), 0);
});

test("closing answers no call that is under way, and frees the lock", async (t) => {
  const replica = await prepare(t);
  const { handle } = await open(t, replica);
  const done = t.mock.fn();
  handle.signer.share(claim(0, 1), true, done);
  await new Promise((resolve) => process.nextTick(resolve));
  await handle.close();
  assert.equal((await open(t, { ...replica, threads: 0 })).handle.state(), "ready");
  assert.equal(done.mock.callCount(), 0);
});

test("replicas with threads, killed under load, keep their writes and go on voting", async (t) => {
  const cluster = await createCluster(t);
  for (const { dir } of cluster.replicas)
    editJson(join(dir, "replica.json"), (json) => (json.threads = 1));
  await cluster.start();
  const store = new KvClient(await cluster.connect());
  const puts = Array.from({ length: 8 }, async (_, key) => {
    for (let value = 1; value <= 10; value++) await store.put(`key ${key}`, `${value}`);
  });
  await store.put("first", "write");
  await cluster.killAll("SIGKILL");
  await cluster.start();
  await Promise.all(puts);
  assert.equal(Buffer.from((await store.get("first")).value).toString(), "write");
  for (const { voting } of await cluster.converged()) assert.ok(voting);
  for (const { code } of await cluster.killAll("SIGTERM")) assert.equal(code, 0);
});
