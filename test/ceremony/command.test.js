// What the ceremony's steps accept, leave behind and tell a member.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import fs from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { dealShares, finishCeremony, joinCeremony } from "../../dist/cli/ceremony/steps.js";
import { loadCluster } from "../../dist/files/json.js";
import { fails, run, scratch, succeeds } from "../support/cli.js";
import { editJson } from "../support/cluster.js";
import "../support/faults.js";

function membersIn(root, protocol, replicas) {
  return Array.from({ length: replicas }, (_, i) => ({
    ...{ exchange: join(root, "exchange"), protocol, replicas },
    ...{ name: `m${i}`, dir: join(root, `m${i}`), address: `host-${i}.example:7400` },
  }));
}

/** Four members in `root`, who have all dealt. */
function dealt(root) {
  const members = membersIn(root, "dqpbft", 4);
  members.forEach(joinCeremony);
  members.forEach(dealShares);
  return members;
}

const treeOf = (dir) => fs.readdirSync(dir, { recursive: true }).sort();

test("join refuses an address that nobody can dial, however it is spelt, and makes nothing", () => {
  const root = scratch();
  const [member] = membersIn(root, "dqpbft", 4);
  for (const host of [
    ...["0.0.0.0", "0", "0.0", "0x0", "000.0.0.0", "0.0.0.0.", "0.1.2.3"],
    ...["[::]", "[::0]", "[0:0:0:0:0:0:0:0]", "[::%eth0]", "[::ffff:0.0.0.0]", "[::ffff:0:0]"],
    ...["224.0.0.1", "255.255.255.255", "[ff02::1]", "[:::]", "192.0.2.256"],
  ]) {
    const joining = () => joinCeremony({ ...member, address: `${host}:7400` });
    assert.throws(joining, /Give the address at which the others reach/, host);
  }
  assert.deepEqual(treeOf(root), []);
  for (const host of ["192.0.2.1", "127.0.0.1", "[2001:db8::1]", "[fe80::1%eth0]", "0.example"]) {
    joinCeremony({ ...membersIn(scratch(), "dqpbft", 4)[0], address: `${host}:7400` });
  }
});

test("a cluster file that has a wildcard address still loads", () => {
  const { clusterFile, cluster } = finishCeremony(dealt(scratch())[0]);
  editJson(clusterFile, ({ replicas }) => (replicas[1].address = "0.0.0.0:7400"));
  assert.equal(loadCluster(clusterFile).fingerprint, cluster.fingerprint);
});

test("join checks both of its paths before it makes either", () => {
  const root = scratch();
  const [member] = membersIn(root, "dqpbft", 4);
  const file = join(root, "file");
  fs.writeFileSync(file, "");
  for (const flag of ["dir", "exchange"]) {
    for (const path of [file, join(file, "below")]) {
      assert.throws(() => joinCeremony({ ...member, [flag]: path }), /^ConfigError: Cannot /);
      assert.deepEqual(treeOf(root), ["file"]);
    }
  }
});

test("a finish that fails while it writes leaves no second copy of a secret", (t) => {
  const [member] = dealt(scratch());
  const { writeFileSync } = fs;
  t.mock.method(fs, "writeFileSync", (path, ...rest) => {
    if (`${path}`.includes("cluster.json")) throw Object.assign(new Error(), { code: "ENOSPC" });
    writeFileSync(path, ...rest);
  });
  assert.throws(() => finishCeremony(member), /the disk is full/);
  const kept = ["", "/ceremony.key", "/dealing.json", "/lock"].map((name) => `.ceremony${name}`);
  assert.deepEqual(treeOf(member.dir), kept);
});

test("join says what 2f + 1 rests on, and warns of secrets in the shared folder", async () => {
  const cwd = scratch();
  const joining = (name, ...flags) =>
    run(["ceremony", "join", "--name", name, "--address", "a.example:7400", ...flags], { cwd });
  const [hybrid, plain] = await Promise.all([
    joining("a", "--dir", "exchange/a", "--replicas", "3"),
    joining("b", "--dir", "exchange-b", "--replicas", "4", "--protocol", "dqpbft"),
  ]);
  assert.match(await succeeds(hybrid), /read, rolled back or cloned/);
  assert.match(hybrid.stdout, /any one member[^]*--protocol dqpbft --replicas 4/);
  assert.match(hybrid.stderr, /warning: exchange\/a holds this member's secrets/);
  assert.doesNotMatch(await succeeds(plain), /signer/);
  assert.equal(plain.stderr, "");
});

test("finish prints a command that starts the members' application, and does not run it", async () => {
  const cwd = scratch();
  const [{ dir }] = dealt(cwd);
  const finish = (...flags) => run(["ceremony", "finish", "--dir", "m0", ...flags], { cwd });
  await fails(finish("--app", "my app.mjs"), 1, /Cannot read my app.mjs: there is no such file/);
  assert.deepEqual(fs.readdirSync(dir), [".ceremony"]);

  const code = "process.exit(9);";
  fs.writeFileSync(join(cwd, "my app.mjs"), code);
  const finished = await finish("--app", "my app.mjs");
  const named = await succeeds(finished);
  assert.match(finished.stderr, /warning: my app.mjs is not a pack/);
  assert.match(named, /^ {2}destiny replica --dir m0 --app 'my app.mjs'$/m);
  assert.ok(named.includes(createHash("sha256").update(code).digest("hex")));
  assert.match(await succeeds(finish()), /^ {2}destiny replica --dir m0 --app FILE$[^]*key-value/m);
});
