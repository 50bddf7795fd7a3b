// The guide's ways out when restarting and rejoining are not enough.
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { loadClientKey } from "../../dist/files/client-key.js";
import { kvApp } from "../../dist/index.js";
import { fails, succeeds } from "../support/cli.js";
import { editJson } from "../support/cluster.js";
import { hex } from "../support/keys.js";
import { until } from "../support/net.js";
import { agreed, commandsUnder, destiny, exported, localCluster } from "./support.js";

const text = ({ value }) => value && Buffer.from(value).toString();
const publicKey = (file) => hex(loadClientKey(file).publicKey);

/** Runs a recipe in the old cluster's directory. A name's value may be a function. */
async function follow(heading, old, names = {}) {
  const places = { D: old.dir, ...names };
  const cwd = process.cwd();
  let printed = "";
  process.chdir(old.dir);
  try {
    for (const words of commandsUnder(heading)) {
      const [args, file] = words.at(-2) === ">" ? [words.slice(0, -2), words.at(-1)] : [words];
      const named = args.map((word) =>
        word.replace(/^[A-Z]+/, (name) => places[name].call?.() ?? places[name]),
      );
      if (named[0] === "replica") await old.start([old.replicaDirs.indexOf(named[2])]);
      else if (file) fs.writeFileSync(file, await succeeds(destiny(...named)));
      else printed += await succeeds(destiny(...named));
    }
  } finally {
    process.chdir(cwd);
  }
  return printed;
}

test("leaked keys, lost disks, and then one survivor", async (t) => {
  const old = await localCluster(t);
  const path = (name) => join(old.dir, name);
  await old.start();
  let { client, kv } = await old.connect({ replica: 0 });
  await kv.put("users/ann", "first");
  await succeeds(destiny("keygen", path("leaked.key")));
  const leaked = publicKey(path("leaked.key"));
  await client.access.add({ key: leaked, name: "alice", role: "writer" });
  const refused = (key) => assert.rejects(old.connect({ key }), { code: "unauthorized" });

  await t.test("a client's key", async () => {
    const names = { LEAKED: leaked, FRESH: () => publicKey("alice.key") };
    await follow("A client's key", old, names);
    await agreed(client);
    await refused(path("leaked.key"));
    await (await old.connect({ key: path("alice.key") })).kv.put("users/alice", "new key");
  });

  await t.test("a replica's or a signer's key", async () => {
    await follow("A replica's or a signer's key", old);
    fs.renameSync(path("final"), path("monday"));
  });

  const admin = { key: path("admin.key"), replica: 0 };
  await t.test("an admin's key", async () => {
    const LEAKED = publicKey(old.clientKeyFile);
    const listed = await follow("An admin's key", old, {
      LEAKED,
      FRESH: () => publicKey("admin.key"),
    });
    assert.match(listed, new RegExp(`${LEAKED} +revoked`));
    ({ client, kv } = await old.connect(admin));
    await agreed(client);
    await refused(old.clientKeyFile);
  });

  await t.test("two lost disks of three lose no write", async () => {
    await kv.put("users/ann", "after the backup");
    await agreed(client);
    await old.stop();
    for (const id of [1, 2]) fs.rmSync(join(old.replicaDirs[id], "data"), { recursive: true });
    await follow("Several lost disks", old);
    ({ client, kv } = await old.connect(admin));
    assert.equal(text(await kv.get("users/ann")), "after the backup");
  });

  const { revision: stale } = await kv.put("config", "seen before the disaster");
  await agreed(client);
  await old.stop();

  await t.test("replicas that agree give one root", async () => {
    const roots = [];
    for (const [id, dir] of old.replicaDirs.entries()) {
      const save = destiny("backup", path(`word-${id}`), "--from", dir, "--uncertified", "--json");
      const { root, certified } = JSON.parse(await succeeds(save));
      roots.push([root, certified]);
    }
    assert.deepEqual(roots, Array(3).fill([roots[0][0], false]));
  });

  await t.test("exporting rows", async () => {
    const printed = await follow("Exporting rows", old);
    assert.match(printed, /"first".*"certified"[^]*users\/ann,"after the backup",\d+,one-member/);
  });

  const seed = (folder, { replicaDirs }, id, ...flags) =>
    destiny(
      "restore",
      path(folder),
      "--dir",
      replicaDirs[id],
      "--old-cluster",
      old.clusterFile,
      ...flags,
    );

  await t.test("one member's word never passes for a certified backup", async (t) => {
    const [word, other] = [path("word-0"), await localCluster(t)];
    await fails(seed("word-0", other, 0), 1, /one member's word.*--uncertified/);
    const check = ["restore", word, "--check", old.clusterFile];
    await fails(destiny(...check), 1, /--uncertified/);
    assert.match(await succeeds(destiny(...check, "--uncertified")), /^Undamaged[^]*member's word/);
    const { rows } = await exported(word, "--cluster", old.clusterFile);
    assert.deepEqual([...new Set(rows.map(({ trust }) => trust))], ["one-member"]);

    const intoOld = ["restore", word, "--dir", old.replicaDirs[1], "--uncertified"];
    await fails(destiny(...intoOld), 1, /never seeds/);
    await fails(destiny(...intoOld, "--old-cluster", old.clusterFile), 1, /cannot start over/);
    await fails(
      destiny(...intoOld, "--old-cluster", other.clusterFile),
      1,
      /comes from the cluster/,
    );
  });

  await t.test("one survivor begins a new cluster with all its keys and revocations", async (t) => {
    for (const id of [1, 2]) fs.rmSync(old.replicaDirs[id], { recursive: true });
    const fresh = await localCluster(t);
    const printed = await follow("One surviving replica", old, { NEW: fresh.dir });
    assert.equal(printed.match(/One member's word/g).length, 4);
    await fresh.start();
    const { client, kv } = await fresh.connect();
    const { entries } = await kv.list("");
    assert.deepEqual(entries.map(text), [
      "seen before the disaster",
      "new key",
      "after the backup",
    ]);
    assert.equal(entries[0].revision, stale);
    const again = client.access.add({ key: leaked, name: "alice", role: "writer" });
    await assert.rejects(again, /stays revoked/);
  });

  await t.test("no revision from after a backup is given out again", async (t) => {
    const fresh = await localCluster(t);
    for (const id of [0, 1, 2]) {
      const { code, stderr } = await seed("monday", fresh, id);
      assert.deepEqual([code, /warning/.test(stderr)], [0, false]);
    }
    await fresh.start();
    const { client, kv } = await fresh.connect();
    const { revision } = await kv.put("config", "another's write");
    assert.equal(revision, Date.parse(fresh.cluster.created) * 1000 + 1);
    const swap = (revision) =>
      kv.txn({ compare: [{ key: "config", revision }], success: [{ op: "incr", key: "n" }] });
    assert.deepEqual(
      [(await swap(stale)).succeeded, (await swap(revision)).succeeded],
      [false, true],
    );
    await agreed(client);
    await fresh.stop();
    const { stdout } = await destiny("export", fresh.replicaDirs[0], "--format", "csv");
    assert.ok(stdout.includes(`,'${revision},`), stdout);

    // The restored cluster's count is now ahead of any file that was made before it.
    const final = join(fresh.dir, "final");
    await succeeds(destiny("backup", final, "--dir", fresh.dir, "--uncertified"));
    for (const [created, cause] of [
      ["2020-01-01T00:00:00.000Z", /made before/],
      [undefined, /has no "created"/],
    ]) {
      const { clusterFile, replicaDirs } = await localCluster(t);
      editJson(clusterFile, (json) => (json.created = created));
      const flags = ["--old-cluster", fresh.clusterFile, "--uncertified"];
      const { code, stderr } = await destiny("restore", final, "--dir", replicaDirs[0], ...flags);
      assert.equal(code, 0);
      assert.match(stderr, cause);
      assert.ok(stderr.includes(`revisions go on from ${revision + 2}`), stderr);
    }
  });

  const listing = (key, role) => (json) => json.clients.push({ name: "again", role, key });

  await t.test("a restore into version 1 warns of revisions, and lists revoked keys", async (t) => {
    const fresh = await localCluster(t, { version: 1 });
    editJson(fresh.clusterFile, listing(leaked, "writer"));
    const { code, stderr } = await seed("word-0", fresh, 0, "--uncertified");
    assert.equal(code, 0);
    assert.match(stderr, /warning: .*version 1, so revisions go on from \d\b/);
    assert.match(
      stderr,
      new RegExp(`${leaked} \\(alice\\) was revoked, and the new cluster file admits`),
    );
    assert.match(
      stderr,
      new RegExp(`${publicKey(old.clientKeyFile)} .*"destiny access add" would`),
    );
  });

  await t.test(
    "a revoked key in a version 2 cluster file is named, and never its only admin",
    async (t) => {
      const fresh = await localCluster(t);
      editJson(fresh.clusterFile, listing(leaked, "admin"));
      assert.match(
        (await seed("monday", fresh, 0)).stderr,
        new RegExp(`${leaked} .*stays revoked`),
      );
      editJson(fresh.clusterFile, (json) => json.clients.shift());
      await fails(seed("monday", fresh, 1), 1, new RegExp(`revoked every admin's key.*${leaked}`));
      assert.deepEqual(fs.readdirSync(join(fresh.replicaDirs[1], "data/state")), []);
    },
  );
});

test("replicas that disagree begin a new cluster from the state that their members choose", async (t) => {
  const old = await localCluster(t);
  const stamping = (id) => ({
    ...kvApp,
    execute(command, context) {
      if (Buffer.from(command).includes("stamp"))
        context.store.put("zone", `\0\0\0\0\0\0\0\x01UTC+${id}`);
      return kvApp.execute(command, context);
    },
  });
  await old.start(undefined, stamping);
  const { client, kv } = await old.connect();
  await kv.put("proved", "by all");
  const unproved = kv.put("stamp", "now").catch((error) => error.outcome);
  await until("the three differ at one height", async () => {
    const { replicas } = await client.status();
    const states = new Set(replicas.map(({ digest }) => digest));
    return states.size === 3 && replicas.every(({ height }) => height === replicas[0].height);
  });
  await old.stop();
  assert.equal(await unproved, "unknown");

  const fresh = await localCluster(t);
  await follow("Replicas that disagree", old, { NEW: fresh.dir });
  for (const id of [0, 1, 2]) {
    assert.ok(fs.readFileSync(join(old.dir, `rows-${id}`), "utf8").includes(`UTC+${id}`));
  }
  await fresh.start();
  const { entries } = await (await fresh.connect()).kv.list("");
  assert.deepEqual(entries.map(text), ["by all", "now", "UTC+1"]);
});
