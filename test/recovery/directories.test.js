// What backup, restore and rejoin do to the files around them: locks, owners and interruptions.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { tryLock } from "fs-native-extensions";
import { kvApp, startReplica } from "../../dist/index.js";
import { clusterCopy, copyOf } from "../formats/stored.js";
import { fails, ROOT, run, succeeds } from "../support/cli.js";
import { contentsOf, destiny, exported, flipByte, largestIn, localCluster } from "./support.js";
import "../support/faults.js";

const IS_ROOT = process.geteuid() === 0;
const AS_ROOT = { skip: !IS_ROOT && "needs root" };
const NOBODY = { uid: 65534, gid: 65534 };
const LOCKED = /is locked: another process/;

const start = (dir, app) => startReplica({ dir, app, logLevel: "silent" });
const startAndStop = async (dir, app) => (await start(dir, app)).close();
const below = (dir) => [dir, ...Object.keys(contentsOf(dir)).map((name) => join(dir, name))];
const giveAway = (dir) => below(dir).forEach((path) => fs.lchownSync(path, NOBODY.uid, NOBODY.gid));

function withoutLocks(dir) {
  return Object.entries(contentsOf(dir)).filter(([name]) => !/lock$/.test(name));
}

/** Moves replica 1's data to a volume, which the directory "job" reaches too. */
function shareVolume(path) {
  fs.renameSync(path("replica-1/data"), path("volume"));
  fs.mkdirSync(path("job"));
  fs.copyFileSync(path("replica-1/replica.json"), path("job/replica.json"));
  for (const dir of ["replica-1", "job"]) fs.symlinkSync(path("volume"), path(dir, "data"));
}

async function allRefuse(path, dir) {
  await fails(destiny("rejoin", "--dir", dir), 1, LOCKED);
  await fails(destiny("restore", path("backup"), "--dir", dir), 1, LOCKED);
  await fails(destiny("export", dir), 1, LOCKED);
  assert.ok(!fs.existsSync(join(dir, "data/old-1")) && !fs.existsSync(join(dir, "data.old-1")));
}

test("a running replica's data is locked, by whatever path it is reached", async (t) => {
  const { path } = await clusterCopy(t, "v2/destiny");
  shareVolume(path);
  const replica = await start(path("replica-1"));
  await allRefuse(path, path("job")).finally(() => replica.close());
});

test("the first release's lock excludes this one, and the other way round", async (t) => {
  const { path } = await clusterCopy(t, "v1/destiny");
  const oldLock = () => fs.openSync(path("replica-1/data.lock"), "a");
  let fd = oldLock();
  assert.ok(tryLock(fd));
  await allRefuse(path, path("replica-1"));
  await assert.rejects(start(path("replica-1")), LOCKED);
  fs.closeSync(fd);

  const replica = await start(path("replica-1"));
  const taken = tryLock((fd = oldLock()));
  fs.closeSync(fd);
  await replica.close();
  assert.equal(taken, false);
});

test("through another path, a replica of the first release shows by its open database", async (t) => {
  const { path } = await clusterCopy(t, "v1/destiny");
  shareVolume(path);
  const script = `const db = new (require("classic-level").ClassicLevel)(process.argv[1]);
    db.open().then(() => { console.log("open"); process.stdin.on("end", () => db.close()).resume(); });`;
  const holder = spawn(process.execPath, ["-e", script, path("volume/state/0")], { cwd: ROOT });
  await once(holder.stdout, "data");
  await allRefuse(path, path("job")).finally(() => holder.stdin.end());
  await once(holder, "exit");
});

test("a replica in a read-only directory starts, and rejoins within its volume", async (t) => {
  const { path } = await clusterCopy(t, "v2/destiny");
  const home = path("replica-1");
  // Root ignores modes.
  for (const call of ["openSync", "renameSync"]) {
    const real = fs[call];
    t.mock.method(fs, call, (name, ...rest) => {
      if (name !== join(home, "data") && name !== join(home, "data.lock"))
        return real(name, ...rest);
      if (rest[0] === "r") return real(name, ...rest);
      throw Object.assign(new Error("read-only file system"), { code: "EROFS" });
    });
  }
  await startAndStop(home);
  assert.match(await succeeds(destiny("rejoin", "--dir", home)), /data\/old-1/);
  await startAndStop(home);
});

test("a replica that has run no block takes another application, and one that has is told to rejoin", async (t) => {
  const shop = { ...kvApp, name: "shop", version: 3 };
  const cluster = await localCluster(t);
  await cluster.start();
  await cluster.stop();
  await cluster.start(undefined, () => shop);
  await (await cluster.connect({ replica: 0 })).kv.put("colour", "green");
  await cluster.stop();
  await assert.rejects(start(cluster.replicaDirs[0]), ({ message }) => {
    assert.match(message, /"shop", not "kv".*destiny rejoin/);
    return !/new cluster/.test(message);
  });
});

test("a restored state binds a replica to its application", async (t) => {
  const path = copyOf(t, "v2/destiny");
  const [dir] = (await localCluster(t)).replicaDirs;
  const shop = { ...kvApp, name: "shop" };
  await startAndStop(dir, shop);
  await succeeds(
    destiny("restore", path("backup"), "--dir", dir, "--old-cluster", path("cluster.json")),
  );
  await assert.rejects(start(dir, shop), /"kv", not "shop"/);
});

test("backup and restore name the flag that is missing", async (t) => {
  const [path, other] = [copyOf(t, "v2/destiny"), copyOf(t, "v1/destiny")];
  fs.renameSync(path("replica-0"), path("replica"));
  await fails(destiny("backup", path("monday"), "--dir", path()), 1, /--from/);
  await fails(destiny("restore", other("backup"), "--dir", path("replica")), 1, /--old-cluster/);
});

test("a path that cannot work is refused before anything moves", async (t) => {
  const path = copyOf(t, "v2/destiny");
  fs.symlinkSync(path("unmounted"), path("link"));
  fs.rmSync(path("replica-2/data"), { recursive: true });
  fs.symlinkSync(path("unmounted"), path("replica-2/data"));
  const save = (folder) => destiny("backup", folder, "--dir", path(), "--existing");
  await fails(save(path("link")), 1, /exists already/);
  await fails(save(path("cluster.json/monday")), 1, /no folder/);
  await fails(
    destiny("rejoin", "--dir", path("replica-2")),
    1,
    /link to .*unmounted, which is not there/,
  );

  const before = withoutLocks(path("replica-1"));
  flipByte(largestIn(path("backup")), 9);
  await fails(destiny("restore", path("backup"), "--dir", path("replica-1")), 1, /is damaged/);
  assert.deepEqual(withoutLocks(path("replica-1")), before);
});

test("a replica can be restored from its own snapshots", async (t) => {
  const path = copyOf(t, "v2/destiny");
  const own = path("replica-1/data/snapshots");
  await succeeds(destiny("restore", own, "--dir", path("replica-1")));
  await succeeds(destiny("restore", own, "--check", path("cluster.json")));
});

test("a full disk leaves no backup, and moves no data", async (t) => {
  const path = copyOf(t, "v2/destiny");
  const before = withoutLocks(path());
  const { writeFileSync } = fs;
  let full = /\.chunk/;
  t.mock.method(fs, "writeFileSync", (name, ...rest) => {
    if (!full.test(name)) return writeFileSync(name, ...rest);
    throw Object.assign(new Error("no space left on device"), { code: "ENOSPC" });
  });
  for (const flag of ["--existing", "--uncertified"]) {
    await fails(destiny("backup", path("monday"), "--dir", path(), flag), 1, /Make room/);
  }
  await fails(destiny("restore", path("backup"), "--dir", path("replica-1")), 1, /Make room/);
  full = /format\.json/;
  await fails(destiny("rejoin", "--dir", path("replica-1")), 1, /Make room/);
  assert.deepEqual(withoutLocks(path()), before);
});

/** Runs a command that gets `signal` just after it first calls `fs[call]` on a matching path. */
async function interrupted(signal, call, pattern, args) {
  const script = `import fs from "node:fs"; const real = fs.${call}; let sent = false;
    fs.${call} = (path, ...rest) => {
      const result = real(path, ...rest);
      if (!sent && (sent = ${pattern}.test(path))) process.kill(process.pid, "${signal}");
      return result;
    };`;
  const NODE_OPTIONS = `--import=data:text/javascript,${encodeURIComponent(script)}`;
  const { code, stderr } = await run(args, { env: { NODE_OPTIONS } });
  assert.equal(code, signal, stderr);
}

test("an interrupted backup or restore leaves things as they were", async (t) => {
  const { path } = await clusterCopy(t, "v2/destiny");
  const before = withoutLocks(path());
  const atChunk = (signal, ...args) => interrupted(signal, "writeFileSync", /\.chunk/, args);
  const restore = ["restore", path("backup"), "--dir", path("replica-1")];
  await atChunk("SIGINT", "backup", path("monday"), "--dir", path(), "--existing");
  await atChunk("SIGTERM", ...restore);
  assert.deepEqual(withoutLocks(path()), before);

  await atChunk("SIGKILL", ...restore);
  assert.equal((await exported(path("replica-1"))).rows.length, 3);
  await startAndStop(path("replica-1"));
  const left = fs.readdirSync(path("replica-1/data")).sort();
  assert.deepEqual(left, ["format.json", "lock", "log", "snapshots", "state"]);
});

test("a replica whose seeding was cut short does not start empty", async (t) => {
  const path = copyOf(t, "v2/destiny");
  const [dir] = (await localCluster(t)).replicaDirs;
  const seed = ["restore", path("backup"), "--dir", dir, "--old-cluster", path("cluster.json")];
  for (const signal of ["SIGINT", "SIGKILL"]) {
    await interrupted(signal, "renameSync", /format\.json/, seed);
    assert.deepEqual(fs.readdirSync(join(dir, "data/state")).sort(), ["0", "index"]);
    await assert.rejects(startAndStop(dir), /did not finish.*destiny restore/);
  }
  await succeeds(destiny(...seed));
  await startAndStop(dir);
  assert.equal((await exported(dir)).rows.length, 4);
});

test("what root makes in a replica's directory gets the replica's owner", AS_ROOT, async (t) => {
  const { path } = await clusterCopy(t, "v2/destiny");
  const [fresh] = (await localCluster(t)).replicaDirs;
  for (const dir of [path("replica-0"), path("replica-1"), path("replica-2"), fresh]) giveAway(dir);
  fs.rmSync(path("replica-2/data"), { recursive: true });
  fs.renameSync(path("replica-1/data"), path("volume"));
  fs.symlinkSync(path("volume"), path("replica-1/data"));
  fs.lchownSync(path("replica-1/data"), NOBODY.uid, NOBODY.gid);
  for (const [dir, ...args] of [
    [path("replica-0"), "restore", path("backup")],
    [path("replica-1"), "restore", path("backup")],
    [path("replica-2"), "rejoin"],
    [fresh, "restore", path("backup"), "--old-cluster", path("cluster.json")],
  ]) {
    await succeeds(destiny(...args, "--dir", dir));
    const files = [...below(dir), ...below(fs.realpathSync(join(dir, "data")))];
    const foreign = files.filter((file) => fs.lstatSync(file).uid !== NOBODY.uid);
    assert.deepEqual(foreign, []);
  }
});

test("root gives away nothing that a link in a replica's data leads to", AS_ROOT, async (t) => {
  const { path } = await clusterCopy(t, "v2/destiny");
  for (const dir of ["replica-1", "replica-2"]) giveAway(path(dir));
  fs.symlinkSync(path("replica-0"), path("replica-1/data/log/folder"));
  fs.linkSync(path("client.key"), path("replica-1/data/log/second-name"));
  await startAndStop(path("replica-1"));

  fs.rmSync(path("replica-2/data"), { recursive: true });
  fs.symlinkSync(path("replica-0/data"), path("replica-2/data"));
  fs.lchownSync(path("replica-2/data"), NOBODY.uid, NOBODY.gid);
  await fails(destiny("rejoin", "--dir", path("replica-2")), 1, /root does not follow/);
  const owners = [path("client.key"), ...below(path("replica-0"))].map((p) => fs.statSync(p).uid);
  assert.deepEqual([...new Set(owners)], [0]);
});

test("files that a user may not read are never called missing or lost", async (t) => {
  const user = IS_ROOT ? NOBODY : {};
  const { path } = await clusterCopy(t, "v2/destiny");
  if (IS_ROOT) giveAway(path());
  const closed = [path("replica-1/data"), path("backup")];
  for (const dir of closed) fs.chmodSync(dir, 0);
  const results = await Promise.all([
    run(["replica", "--dir", path("replica-1")], user),
    run(["restore", path("backup"), "--dir", path("replica-2")], user),
  ]);
  for (const dir of closed) fs.chmodSync(dir, 0o700);
  if (/Cannot find module/.test(results[0].stderr)) return t.skip("the build is closed to others");
  for (const [i, { stderr }] of results.entries()) {
    assert.ok(stderr.includes(`permission denied (EACCES). ${closed[i]} belongs to user`), stderr);
    assert.doesNotMatch(stderr, /missing|lost|rejoin/);
  }
});
