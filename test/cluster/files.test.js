import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { inspect } from "node:util";
import { createClientKey, loadClientKey } from "../../dist/files/client-key.js";
import { loadCluster, readJsonFile } from "../../dist/files/json.js";
import { formatAddress, parseAddress } from "../../dist/formats/cluster/address.js";
import { clusterToJson, parseCluster } from "../../dist/formats/cluster/cluster.js";
import { summaryOf } from "../../dist/formats/cluster/fingerprint.js";
import { PROTOCOL_NAMES, usesSigner } from "../../dist/formats/protocols.js";
import { initCluster } from "../../dist/host/directories/init.js";
import { loadReplica } from "../../dist/host/directories/replica-dir.js";
import { loadSignerSecrets } from "../../dist/host/directories/signer-dir.js";
import { startReplica } from "../../dist/index.js";
import { fingerprintOf } from "../client/outside-verifier.js";
import { editJson } from "../support/cluster.js";
import { hex, scratch } from "../support/keys.js";
import { freePorts } from "../support/net.js";
import "../support/faults.js";

const init = (t, options) => initCluster({ dir: join(scratch(t), "d"), ...options });
const modeOf = (...path) => fs.statSync(join(...path)).mode & 0o777;
const flipped = (text) => (text[0] === "1" ? "2" : "1") + text.slice(1);

test("init makes a loadable cluster under every protocol, with private secrets", async (t) => {
  for (const protocol of PROTOCOL_NAMES) {
    const made = await init(t, { protocol, basePort: 9000, tuning: { timeoutMs: 50 } });
    const cluster = loadCluster(made.clusterFile);
    assert.equal(cluster.fingerprint, made.cluster.fingerprint);
    assert.equal(cluster.replicas.length, usesSigner(protocol) ? 3 : 4);
    assert.equal(hex(loadClientKey(made.clientKeyFile).publicKey), hex(cluster.clients[0].key));
    const replica = loadReplica(made.replicaDirs[2]);
    const { id, listen, statusListen, tuning } = replica;
    assert.deepEqual([id, listen.port, statusListen.port, tuning.timeoutMs], [2, 9004, 9005, 50]);
    assert.equal(loadSignerSecrets(replica) !== undefined, usesSigner(protocol));
    assert.equal(replica.secrets.shares.trusted, undefined);
    assert.equal(modeOf(made.clientKeyFile), 0o600);
    assert.equal(modeOf(replica.dir, "replica.key"), 0o600);
    if (usesSigner(protocol)) assert.equal(modeOf(replica.signerDir, "signer.key"), 0o600);
  }
});

test("init refuses impossible settings by name, and writes nothing", async (t) => {
  const dir = scratch(t);
  const cases = [
    [{ protocol: "raft" }, /Unknown protocol "raft".*destiny.*\(3 or more.*dqsbft \(4 or more/],
    [{ protocol: "constructor" }, /Unknown protocol/],
    [{ replicas: 2 }, /destiny needs from 3 to 512 replicas, not 2/],
    [{ protocol: "pbft", replicas: 3 }, /pbft needs from 4 to 512 replicas, not 3/],
    [{ replicas: 1e9 }, /3 to 512/],
    [{ basePort: 65531 }, /base port from 1 to 65530/],
    [
      { rules: { pipelineDepth: 129 } },
      /rules.pipelineDepth: expected a whole number from 1 to 128/,
    ],
    [{ protocol: "sbft", rules: { window: 8 } }, /rules.window: expected at least twice/],
    [{ tuning: { timeout: 5 } }, /tuning.timeout is not a known field: expected one of timeoutMs/],
  ];
  for (const [options, message] of cases) {
    await assert.rejects(initCluster({ dir, ...options }), { name: "ConfigError", message });
  }
  assert.deepEqual(fs.readdirSync(dir), []);
});

test("init never overwrites, even what is left of a cluster", async (t) => {
  const dir = scratch(t);
  const { clusterFile, clientKeyFile, replicaDirs } = await initCluster({ dir });
  const key = fs.readFileSync(join(replicaDirs[2], "replica.key"));
  for (const path of [clientKeyFile, clusterFile, replicaDirs[0], replicaDirs[1]]) {
    fs.rmSync(path, { recursive: true });
    await assert.rejects(initCluster({ dir }), /already exists, and init never overwrites/);
  }
  assert.deepEqual(fs.readFileSync(join(replicaDirs[2], "replica.key")), key);
});

test("a replica's directory works after a move, or alone with its cluster file", async (t) => {
  const [before, after] = [join(scratch(t), "a"), join(scratch(t), "b ü")];
  await initCluster({ dir: before });
  fs.renameSync(before, after);
  assert.equal(loadReplica(join(after, "replica-1")).id, 1);
  assert.throws(() => loadReplica(after), /holds a whole cluster/);
  fs.renameSync(join(after, "replica-1"), before);
  assert.throws(() => loadReplica(before), /no cluster file at/);
  fs.copyFileSync(join(after, "cluster.json"), join(before, "cluster.json"));
  assert.equal(loadReplica(before).id, 1);
});

test("the fingerprint covers every field but replicas' names and addresses", async (t) => {
  const { clusterFile, cluster } = await init(t);
  const json = readJsonFile(clusterFile);
  const swaps = { destiny: "linear-hybster", admin: "writer" };
  const uncovered = new Set();
  const visit = (node) => {
    for (const [name, value] of Object.entries(node)) {
      if (typeof value === "object") visit(value);
      else if (!["format", "version", "epoch", "created"].includes(name)) {
        node[name] = typeof value === "number" ? value + 1 : (swaps[value] ?? flipped(value));
        if (parseCluster(json).fingerprint === cluster.fingerprint) uncovered.add(node[name]);
        node[name] = value;
      }
    }
  };
  visit(json);
  const movable = json.replicas.flatMap(({ name, address }) => [name, address].map(flipped));
  assert.deepEqual([...uncovered], movable);
  const reorder = (_, v) =>
    v.constructor === Object ? Object.fromEntries(Object.entries(v).reverse()) : v;
  const reordered = JSON.parse(JSON.stringify(json, reorder));
  assert.equal(parseCluster(reordered).fingerprint, cluster.fingerprint);
  assert.equal(loadCluster(structuredClone(cluster)).fingerprint, cluster.fingerprint);
});

test("the version, and each field that version 2 adds, is a line of the fingerprint", async (t) => {
  const { created, ...bare } = readJsonFile((await init(t)).clusterFile);
  assert.ok(Math.abs(Date.parse(created) - Date.now()) < 600_000);
  assert.deepEqual([bare.version, bare.app, bare.previous], [2, undefined, undefined]);
  const [app, hash] = [{ name: "kv", version: 1 }, "aB".repeat(32)];
  const apps = [app, { ...app, version: 2 }, { ...app, name: "kw" }, { ...app, hash }];
  const changes = [
    {},
    { version: 1 },
    { created },
    { previous: hash },
    ...apps.map((app) => ({ app })),
  ];
  const fingerprints = changes.map((change) => {
    const cluster = parseCluster({ ...bare, ...change });
    assert.equal(cluster.fingerprint, fingerprintOf({ ...bare, ...change }));
    assert.equal(parseCluster(clusterToJson(cluster)).fingerprint, cluster.fingerprint);
    return cluster.fingerprint;
  });
  assert.equal(new Set(fingerprints).size, changes.length);
});

test("a replica does not start on a cluster file that it cannot honour", async (t) => {
  const cases = [
    [{ previous: "ab".repeat(32) }, /previous: .* cannot take over the state of an earlier epoch/],
    [
      { app: { name: "kv", version: 1, hash: "ab".repeat(32) } },
      /app.hash names the pack abab.* not packed/,
    ],
    [
      { app: { name: "kv", version: 2 } },
      /names the application kv version 2, .* given kv version 1/,
    ],
    [{ app: { name: "bank", version: 1 } }, /names the application bank/],
    [{ app: { name: "kv", version: 1 } }, undefined],
  ];
  for (const [fields, message] of cases) {
    const made = await init(t, { protocol: "pbft", basePort: await freePorts(8) });
    const [dir] = made.replicaDirs;
    const summary = summaryOf(
      parseCluster(editJson(made.clusterFile, (c) => Object.assign(c, fields))),
    );
    editJson(join(dir, "replica.key"), (key) => (key.cluster = summary));
    const started = startReplica({ dir, logLevel: "silent" }).then((replica) => replica.close());
    await (message ? assert.rejects(started, { name: "ConfigError", message }) : started);
  }
});

test("a wrong cluster file gets the file, the field and what was expected", async (t) => {
  const { clusterFile } = await init(t);
  const good = readJsonFile(clusterFile);
  const cases = [
    [(c) => (c.version = 3), /version 3, and this program reads up to version 2/],
    [(c) => (c.version = 1), /created is not a field of version 1/],
    [(c) => (c.version = 0), /version: expected 2, found 0/],
    [(c) => (c.created = "2027-01-31"), /created: expected a time from 1970/],
    [(c) => (c.created = "2027-02-31T09:00:00.000Z"), /created: expected a time/],
    [(c) => (c.created = "2200-01-01T00:00:00.000Z"), /created: expected a time/],
    [(c) => (c.previous = "ab"), /previous: expected 64 hexadecimal digits/],
    [(c) => (c.app = { name: "a b", version: 1 }), /app.name: expected a name/],
    [(c) => (c.app = { name: "kv" }), /app.version is missing/],
    [(c) => (c.history = []), /history is not a known field/],
    [(c) => (c.format = "destiny-client-key"), /expected "destiny-cluster", found "destiny-client/],
    [(c) => (c.protocol = "raft"), /protocol: expected one of "destiny", .*found "raft"/],
    [(c) => (c.protocol = "hybster"), /groupKeys.trusted is not a key of protocol hybster/],
    [(c) => (c.rules.window = "64"), /rules.window: expected a whole number .*, found "64"/],
    [(c) => delete c.rules, /rules is missing: expected an object/],
    [(c) => (c.replicas[1].address = "host"), /replicas\[1\].address: expected HOST:PORT/],
    [(c) => (c.replicas[2].identityKey = "ab"), /identityKey: expected 64 hexadecimal digits/],
    [(c) => (c.replicas[0].name = "\x1b[2J\x9b"), /name: .* found "\\u001b\[2J\\u\{9b\}"/],
    [(c) => delete c.replicas[1].signerKey, /replicas\[1\].signerKey is missing/],
    [(c) => (c.replicas[2] = c.replicas[0]), /replicas\[2\].identityKey: .* of replicas\[0\]/],
    [(c) => c.replicas.pop(), /needs from 3 to 512 replicas, not 2/],
    [(c) => (c.clients = []), /clients: expected at least 1/],
    [(c) => (c.replica = []), /replica is not a known field/],
  ];
  for (const [change, message] of cases) {
    const json = structuredClone(good);
    change(json);
    fs.writeFileSync(clusterFile, JSON.stringify(json));
    assert.throws(() => loadCluster(clusterFile), { name: "ConfigError", message });
    assert.throws(() => loadCluster(clusterFile), /cluster\.json/);
  }
});

test("a replica refuses files that do not belong together, and names the difference", async (t) => {
  const [ours, theirs] = [await init(t), await init(t)];
  const dir = ours.replicaDirs[0];
  const [key, settings] = [join(dir, "replica.key"), join(dir, "replica.json")];
  const signerKey = join(dir, "signer/signer.key");
  const edit = (change) => (file) => editJson(file, change);
  const copy =
    (...from) =>
    (file) =>
      fs.copyFileSync(join(...from), file);
  const cases = [
    [ours.clusterFile, edit((c) => (c.rules.window = 99)), /rules.window is "99", not "64"/],
    [ours.clusterFile, edit((c) => (c.protocol = "linear-hybster")), /protocol is "linear-/],
    [ours.clusterFile, edit((c) => (c.clients[0].role = "reader")), /clients differs/],
    [ours.clusterFile, edit((c) => (c.app = { name: "kv", version: 1 })), /app is new/],
    [ours.clusterFile, edit((c) => delete c.created), /created was "2/],
    [ours.clusterFile, copy(theirs.clusterFile), /belongs to another cluster/],
    [key, copy(ours.replicaDirs[1], "replica.key"), /belongs to replica 1, but .* has id 0/],
    [key, edit((k) => (k.identity = flipped(k.identity))), /identity does not match/],
    [key, edit((k) => (k.shares.execution = "0".repeat(64))), /shares.execution does not match/],
    [signerKey, copy(ours.replicaDirs[2], "signer/signer.key"), /belongs to replica 2/],
    [signerKey, edit((k) => delete k.share), /share does not match/],
    [settings, edit((s) => (s.id = 3)), /id: expected 0 to 2/],
  ];
  for (const [file, change, message] of cases) {
    const good = fs.readFileSync(file);
    change(file);
    assert.throws(() => loadSignerSecrets(loadReplica(dir)), message);
    fs.writeFileSync(file, good);
  }
  editJson(ours.clusterFile, (c) => (c.replicas[1].address = "[::1]:9"));
  assert.deepEqual(loadReplica(dir).cluster.replicas[1].address, { host: "::1", port: 9 });
});

test("a secret shows neither in errors nor when its key is logged", (t) => {
  const file = join(scratch(t), "a.key");
  const key = createClientKey(file);
  const secret = hex(key.seed);
  assert.doesNotMatch(inspect(key) + JSON.stringify(key), /seed/);
  assert.equal(hex(loadClientKey(key).seed), secret);
  assert.throws(() => createClientKey(file), /already exists/);
  const good = fs.readFileSync(file, "utf8");
  for (const bad of [`"${secret}0"`, `x${secret}`, `'${secret}'`, `"${flipped(secret)}"`]) {
    fs.writeFileSync(file, good.replace(`"${secret}"`, bad));
    const discreet = ({ message }) =>
      /a\.key/.test(message) && !message.includes(secret.slice(1, 7));
    assert.throws(() => loadClientKey(file), discreet);
  }
});

test("a secret file whose write fails leaves no draft behind", (t) => {
  const dir = scratch(t);
  t.mock.method(fs, "fsyncSync", () => {
    throw Object.assign(new Error("ENOSPC"), { code: "ENOSPC" });
  });
  assert.throws(() => createClientKey(join(dir, "a.key")), /a\.key: the disk is full/);
  assert.deepEqual(fs.readdirSync(dir), []);
});

test("a file reads the same with a byte-order mark, CRLF or UTF-16", (t) => {
  const file = join(scratch(t), "f.json");
  const value = { name: "Zürich 東京 🔑", list: [{ a: '":{' }, { a: 1 }] };
  const utf16 = (text) => Buffer.from(text, "utf16le");
  for (const encode of [(text) => Buffer.from(text), utf16, (text) => utf16(text).swap16()]) {
    for (const mark of ["", "\ufeff"]) {
      for (const end of ["\n", "\r\n"]) {
        fs.writeFileSync(file, encode(mark + JSON.stringify(value, null, 2).replaceAll("\n", end)));
        assert.deepEqual(readJsonFile(file), value);
      }
    }
  }
});

test("a file that is not JSON gets its place and a hint", (t) => {
  const dir = scratch(t);
  const file = join(dir, "f.json");
  const cases = [
    ["", /is empty/],
    ['{\r\n  "a": 1,\r\n}', /line 3, column 1 is not valid JSON.*comma/],
    ['{\n  "a": “b”\n}', /line 2, column 8 is not valid JSON/],
    ['{"a": [1, 2', /ends too early/],
    ['{"a": 1,\n "\\u0061": 2}', /line 2, column 2: this field is given twice/],
    [Buffer.from('{\n"a": "ü"}', "latin1"), /line 2, column 7 is not valid UTF-8/],
    [Buffer.from("{\0\0\0}\0\0\0"), /not UTF-8 or UTF-16/],
    [" ".repeat(101), /larger than the limit of 100 bytes/],
  ];
  for (const [contents, message] of cases) {
    fs.writeFileSync(file, contents);
    assert.throws(() => readJsonFile(file, 100), { name: "ConfigError", message });
  }
  assert.throws(() => readJsonFile(dir), /it is a directory/);
  assert.throws(() => readJsonFile(join(dir, "none")), /no such file/);
});

test("addresses round-trip, and what is not one is refused", () => {
  for (const text of ["a.example:1", "10.0.0.1:65535", "[2001:db8::1]:7400"]) {
    assert.equal(formatAddress(parseAddress(text)), text);
  }
  for (const text of ["a", "a:0", "a:65536", "::1:7400", "http://a:1", "a b:1", ":1"]) {
    assert.equal(parseAddress(text), undefined);
  }
});
