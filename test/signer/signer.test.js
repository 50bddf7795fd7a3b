import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import { connect, createServer } from "node:net";
import { join } from "node:path";
import { test } from "node:test";
import { createCrypto } from "../../dist/crypto/create-crypto.js";
import { loadClientKey } from "../../dist/files/client-key.js";
import { SignerCall, SignerHello } from "../../dist/formats/generated/signer.js";
import { initCluster } from "../../dist/host/directories/init.js";
import { loadReplicaSettings } from "../../dist/host/directories/replica-dir.js";
import { openSigner } from "../../dist/host/signer/open.js";
import { WAITING_MAX } from "../../dist/host/signer/remote.js";
import { startSignerServer } from "../../dist/host/signer/server.js";
import { encodeFrame } from "../../dist/net/frames.js";
import { attestationBytes } from "../../dist/trusted/contract.js";
import { verifyCertificate } from "../../dist/trusted/verify.js";
import { CLI, destiny, editJson } from "../support/cluster.js";
import { claim, hex, promised, scratch } from "../support/keys.js";
import { closed, until } from "../support/net.js";

/** The settings of each replica of a new cluster, with separate signers. */
async function prepare(t, protocol) {
  const { replicaDirs } = await initCluster({ dir: scratch(t), protocol });
  return replicaDirs.map((dir) => {
    editJson(join(dir, "replica.json"), (json) => (json.signerSocket = "signer/signer.sock"));
    return loadReplicaSettings(dir);
  });
}

function listener() {
  const warnings = [];
  return {
    warnings,
    onFailure: assert.fail,
    onWarning: (...line) => warnings.push(line.join(": ")),
  };
}

async function serve(t, replica) {
  const events = listener();
  const server = await startSignerServer(replica, events);
  t.after(() => server.close());
  return { ...server, ...events };
}

async function dial(t, replica) {
  const events = listener();
  const handle = await openSigner(replica, events);
  t.after(() => handle.close());
  return { handle, ...events, ...promised(handle.signer) };
}

async function spawnSigner(t, { dir }) {
  const child = spawn(process.execPath, [CLI, "signer", "--dir", dir]);
  t.after(() => child.kill("SIGKILL"));
  const exited = once(child, "close");
  const [line] = await Promise.race([once(child.stdout, "data"), exited]);
  const { level, msg } = JSON.parse(line);
  assert.deepEqual([level, msg], ["info", "signer started"]);
  return (signal) => (child.kill(signal), exited);
}

function attests(replica, asked, { share, attestation }) {
  const message = attestationBytes(replica.cluster.domain, replica.id, asked, share);
  return createCrypto(replica.cluster).verifySigner(replica.id, message, attestation);
}

test("the signer's rules hold across the socket, and across a replica's restart", async (t) => {
  const [replica] = await prepare(t);
  const { socketPath } = await serve(t, replica);
  assert.equal(fs.statSync(socketPath).mode & 0o777, 0o660);
  // The replica's end needs no secret.
  fs.rmSync(join(replica.signerDir, "signer.key"));
  const first = await dial(t, replica);
  const output = await first.share(claim(2, 5));
  assert.ok(attests(replica, claim(2, 5), output));
  await first.handle.close();

  const second = await dial(t, replica);
  assert.equal(await second.share(claim(2, 5, { fill: 2 })), "stale");
  const certificate = await second.continue(claim(3, 0));
  assert.deepEqual(certificate.lastShare, { view: 2, step: 5 });
  const { cluster } = replica;
  assert.ok(verifyCertificate(createCrypto(cluster), cluster.domain, 0, claim(3, 0), certificate));
  assert.deepEqual(await second.share(claim(2, 5)), output);
  assert.equal(await second.observe(claim(2, 5), output), false);
  assert.equal(await second.observe(claim(9, 9, { instance: 99 }), output), false);
  assert.equal(await second.observe(claim(9, 9), { ...output, share: Buffer.alloc(9999) }), false);
  assert.deepEqual([second.handle.state(), second.warnings], ["ready", []]);
});

test("a signer killed under load loses no call, and signs no value twice", async (t) => {
  const [replica] = await prepare(t);
  const remote = await dial(t, replica);
  assert.equal(remote.handle.state(), "unreachable");
  const answered = [];
  let asked = 0;
  let running = true;
  const pipeline = Array.from({ length: 8 }, async () => {
    while (running) {
      const step = ++asked;
      answered.push({ step, output: await remote.share(claim(0, step)) });
    }
  });
  let kill;
  for (let round = 0; round < 3; round++) {
    if (kill) assert.deepEqual(await kill("SIGKILL"), [null, "SIGKILL"]);
    kill = await spawnSigner(t, replica);
    const target = answered.length + 50;
    await until("it signs", () => answered.length > target);
  }
  running = false;
  await Promise.all(pipeline);
  for (const [i, { step, output }] of answered.entries()) {
    assert.equal(step, i + 1);
    assert.ok(attests(replica, claim(0, step), output));
    assert.equal(await remote.share(claim(0, step, { fill: 2 })), "stale");
  }
  assert.match(remote.warnings[0], /is "destiny signer" running/);

  const copy = await destiny("signer", "--dir", replica.dir);
  assert.equal(copy.code, 1);
  assert.match(copy.stderr, /in use by another signer/);
  assert.ok((await (await dial(t, replica)).share(claim(1, 1))).share);
  assert.deepEqual(await kill("SIGTERM"), [0, null]);
  assert.ok(!fs.existsSync(replica.signerSocket));
});

test("counters put back from a copy lock once a peer shows a later share", async (t) => {
  const [replica] = await prepare(t);
  const file = join(replica.signerDir, "counters");
  const copy = fs.readFileSync(file);
  const server = await serve(t, replica);
  const remote = await dial(t, replica);
  const output = await remote.share(claim(0, 1));
  await server.close();
  fs.writeFileSync(file, copy);
  await serve(t, replica);
  assert.equal(await remote.observe(claim(0, 1), output), true);
  assert.equal(await remote.share(claim(0, 1, { fill: 2 })), "locked");
  assert.equal(remote.handle.state(), "locked");
});

for (const up of [false, true]) {
  test(`past the bound the oldest calls are refused, in order (signer up: ${up})`, async (t) => {
    const [replica] = await prepare(t, "hybster");
    if (up) await serve(t, replica);
    const remote = await dial(t, replica);
    const results = [];
    const ask = (asked) => remote.share(asked, false).then((result) => results.push(result));
    const calls = [ask(claim(0, 1)), ask(claim(0, 2))];
    await new Promise(process.nextTick);
    for (let i = 1; i < WAITING_MAX; i++) calls.push(ask(claim(0, 0)));
    calls.push(ask(claim(0, 3)));
    await calls[1];
    assert.deepEqual(results, ["stale", "stale"]);
    if (!up) await serve(t, replica);
    await Promise.all(calls);
    assert.equal(results.filter((result) => result !== "stale").length, 1);
    assert.ok(attests(replica, claim(0, 3), results.at(-1)));
  });
}

test("bad frames end their own connection and nothing else", async (t) => {
  const [replica] = await prepare(t, "hybster");
  const server = await serve(t, replica);
  const remote = await dial(t, replica);
  const kind = { $case: "share", value: false };
  const good = { instance: 0, counter: 0, view: 0, step: 0, digest: new Uint8Array(32), kind };
  const call = (change) => encodeFrame(SignerCall, { ...good, ...change });
  const cases = [
    [Buffer.of(255, 255, 255, 255), /exceeds the limit of 512/],
    [Buffer.of(0, 0, 0, 2, 255, 255), /malformed/],
    [call({ instance: 4 }), /malformed/],
    [call({ counter: 2 }), /malformed/],
    [call({ kind: undefined }), /malformed/],
    [call({ kind: { ...kind, value: true } }), /malformed/],
    [Buffer.concat(Array(2000).fill(call({ digest: Buffer.of() }))), /more than 1024 calls/],
  ];
  for (const [bytes, reason] of cases) {
    const socket = connect(server.socketPath).resume();
    socket.write(bytes);
    await closed(socket);
    assert.match(await until("it is logged", () => server.warnings.pop()), reason);
  }
  assert.ok((await remote.share(claim(0, 1), false)).attestation);
});

test("a replica refuses a signer that is not its own, by name", async (t) => {
  const [[first, second], [foreign]] = [await prepare(t), await prepare(t)];
  const { socketPath: signerSocket } = await serve(t, first);
  await assert.rejects(dial(t, { ...second, signerSocket }), /belongs to replica 0, not 1/);
  await assert.rejects(dial(t, { ...foreign, signerSocket }), /belongs to another cluster/);
  await assert.rejects(serve(t, { ...second, signerSocket }), /Another process listens/);
  const hello = { version: 2, cluster: Buffer.of(), replica: 1, locked: false };
  const newer = createServer((socket) => socket.end(encodeFrame(SignerHello, hello)));
  await once(newer.listen(second.signerSocket), "listening");
  t.after(() => newer.close());
  await assert.rejects(dial(t, second), /speaks version 2/);
});

test("a signer that cannot start says why, and removes no file", async (t) => {
  const [[replica], [plain]] = [
    await prepare(t),
    [
      loadReplicaSettings(
        (await initCluster({ dir: scratch(t), protocol: "pbft" })).replicaDirs[0],
      ),
    ],
  ];
  const at = (signerSocket) => serve(t, { ...replica, signerSocket });
  await assert.rejects(serve(t, plain), /pbft has no signer/);
  await assert.rejects(at(undefined), /add "signerSocket"/);
  await assert.rejects(at(join(replica.dir, "s".repeat(120))), /longer than the 103 bytes/);
  await assert.rejects(at(join(replica.dir, "replica.key")), /exists and is not a socket/);
  assert.ok(fs.existsSync(join(replica.dir, "replica.key")));
  fs.rmSync(replica.signerDir, { recursive: true });
  await assert.rejects(serve(t, replica), /signer.key is missing/);
  const inside = await dial(t, { ...replica, signerSocket: undefined });
  assert.equal(await inside.share(claim(0, 1)), "locked");
});

test("a signer's file that cannot be opened is named, with what to do", async (t) => {
  const [replica] = await prepare(t);
  fs.mkdirSync(join(replica.signerDir, "lock"));
  await assert.rejects(serve(t, replica), /^ConfigError: Cannot open \S+lock: it is a directory/);
});

test("keygen writes a private key, prints only its public half, and never overwrites", async (t) => {
  const file = join(scratch(t), "alice.key");
  const { stdout } = await destiny("keygen", file);
  assert.equal((await destiny("keygen", file)).code, 1);
  assert.equal(stdout, `${hex(loadClientKey(file).publicKey)}\n`);
  assert.equal(fs.statSync(file).mode & 0o777, 0o600);
});
