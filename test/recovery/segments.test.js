// The offline commands on a state of version 2 that is large enough to be cleaned.
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { ClassicLevel } from "classic-level";
import { streamsOf } from "../../dist/core/rules/manifest.js";
import { chunkName } from "../../dist/host/storage/snapshot-files.js";
import { openUncertified } from "../../dist/host/storage/uncertified.js";
import { execute, fails, scratch, succeeds } from "../support/cli.js";
import { CLI } from "../support/cluster.js";
import { agreed, contentsOf, destiny, exported, flipByte, localCluster } from "./support.js";

/** Segments of 64 KiB, and 1 MiB of slack. Nothing below writes enough to call for a snapshot. */
const RULES = { snapshotLogBytes: 4 << 20 };
const valueOf = (key, round) => `<${key} ${round}>`.padEnd(10_000, ".");
const named = (kind, length) => Array.from({ length }, (_, i) => `${kind}/${10 + i}`);
const [HOT, COLD] = [named("hot", 20), named("cold", 4)];

/** Each row as its key and the start of its value. */
const brief = (rows) => rows.map(({ key, value }) => `${key} ${value.replace(/\.+$/, "")}`);
const printed = (stdout) => brief(stdout.split("\n").slice(0, -1).map(JSON.parse));
const rowsAt = (round) => [
  ...COLD.map((key) => `${key} <${key} 0>`),
  ...HOT.map((key) => `${key} <${key} ${round}>`),
];
const [AT_BACKUP, AT_STOP, AT_END] = [rowsAt(7), rowsAt(8), [...rowsAt(10), "last word"]];

function copy(from) {
  const to = join(scratch(), "copy");
  fs.cpSync(from, to, { recursive: true });
  return to;
}

const chunksIn = (data) =>
  fs
    .readdirSync(join(data, "snapshots"))
    .filter((name) => name.endsWith(".chunk"))
    .map((name) => join(data, "snapshots", name));

function openIndex(data) {
  const options = { keyEncoding: "buffer", valueEncoding: "buffer", compression: false };
  return new ClassicLevel(join(data, "state/0"), options);
}

/** Changes a row of the index so that LevelDB sees nothing wrong, as after a compaction. */
async function spoilIndex(data, key) {
  const db = openIndex(data);
  const place = await db.get(Buffer.from(key, "latin1"));
  place[place.length - 1] ^= 1;
  await db.put(Buffer.from(key, "latin1"), place);
  await db.close();
}

test("a state that is a log", async (t) => {
  const old = await localCluster(t, { protocol: "hybster", rules: RULES });
  const path = (name) => join(old.dir, name);
  const [home] = old.replicaDirs;
  const cluster = ["--cluster", old.clusterFile];
  let client, kv;
  const write = (keys, round) => Promise.all(keys.map((key) => kv.put(key, valueOf(key, round))));
  const stop = () => agreed(client).then(() => old.stop());

  await old.start();
  ({ client, kv } = await old.connect({ replica: 0 }));
  await write([...COLD, "gone"], 0);
  for (let round = 0; round <= 7; round++) await write(HOT.toReversed(), round);
  await kv.del("gone");
  await succeeds(destiny("backup", path("monday"), "--dir", old.dir));
  await write(HOT, 8);
  await stop();
  const stopped = copy(join(home, "data"));
  await succeeds(destiny("backup", path("stopped"), "--from", home, "--uncertified"));

  await old.start();
  ({ client, kv } = await old.connect({ replica: 0 }));
  await write(HOT, 9);
  await write(HOT, 10);
  await kv.list("cold/");
  await kv.put("last", "word");
  await stop();
  // As a kill leaves it, with the state and its segments behind the log.
  for (const part of ["state", "snapshots"]) {
    fs.rmSync(join(home, "data", part), { recursive: true });
    fs.cpSync(join(stopped, part), join(home, "data", part), { recursive: true });
  }
  const killed = join(home, "data");

  await t.test("a backup's rows come once each, in order of key", async () => {
    assert.deepEqual(brief((await exported(path("monday"))).rows), AT_BACKUP);
    const check = destiny("restore", path("monday"), "--check", old.clusterFile);
    assert.match(await succeeds(check), /holds 24 application rows/);
  });

  await t.test("blocks from the log clean as they did, and no file changes", async () => {
    const before = contentsOf(home);
    assert.deepEqual(brief((await exported(home)).rows), AT_END);
    const [own, other] = [path("own"), path("other")];
    await succeeds(destiny("backup", own, "--from", home, "--uncertified"));
    await succeeds(destiny("backup", other, "--from", old.replicaDirs[1], "--uncertified"));
    assert.deepEqual(openUncertified(own).root, openUncertified(other).root);
    const cleaned = (folder) => openUncertified(folder).manifest.streams[1].sizes.cleanedBytes;
    assert.ok(0 < cleaned(path("stopped")) && cleaned(path("stopped")) < cleaned(own));
    assert.deepEqual(brief((await exported(own)).rows), AT_END);
    assert.deepEqual(contentsOf(home), before);
  });

  await t.test("without the cluster file the stored rows are read", async () => {
    const { rows, stderr } = await exported(copy(killed));
    assert.deepEqual(brief(rows), AT_STOP);
    assert.match(stderr, /The log was not read/);
  });

  const { sealed } = streamsOf(openUncertified(path("stopped")).manifest)[1];
  const segmentsIn = (data) => sealed.map((hash) => join(data, "snapshots", chunkName(hash)));
  const holding = (data, text) => segmentsIn(data).find((f) => fs.readFileSync(f).includes(text));
  const without = (rows, key) => rows.filter((row) => !row.startsWith(key));

  for (const suffix of ["", ".damaged"]) {
    await t.test(`a changed bit in a .chunk${suffix} costs one row`, async () => {
      const data = copy(stopped);
      const segment = holding(data, "<hot/10 8>");
      flipByte(segment, "<hot/10 8>");
      fs.renameSync(segment, segment + suffix);
      const before = contentsOf(data);
      const damage = new RegExp(`${segment}${suffix} is damaged.*Rows may be wrong or missing`);
      for (const flags of [[], cluster]) {
        const stdout = await fails(destiny("export", data, ...flags), 1, damage);
        assert.deepEqual(printed(stdout), without(AT_STOP, "hot/10"));
      }
      assert.deepEqual(contentsOf(data), before);
    });
  }

  await t.test("a missing segment that is due for cleaning keeps back no block", async () => {
    const data = copy(killed);
    const [oldest] = segmentsIn(data);
    fs.rmSync(oldest);
    const stdout = await fails(
      destiny("export", data, ...cluster),
      1,
      new RegExp(`${oldest} is missing`),
    );
    assert.deepEqual(printed(stdout), AT_END);
  });

  await t.test("a block that scans a damaged row ends the replay, and no earlier", async () => {
    const data = copy(killed);
    flipByte(holding(data, "<cold/11 0>"), "<cold/11 0>");
    const stdout = await fails(destiny("export", data, ...cluster), 1, /chunk is damaged/);
    assert.deepEqual(printed(stdout), without(rowsAt(10), "cold/11"));
  });

  await t.test("a damaged index is named, and built again or read as it is", async () => {
    const data = copy(killed);
    await spoilIndex(data, "\x01hot/15");
    let damage = /copy\/state is damaged: its rows do not add up/;
    const rowsOf = async (...flags) =>
      printed(await fails(destiny("export", data, ...flags), 1, damage));
    assert.deepEqual(await rowsOf(...cluster), AT_END);
    assert.deepEqual(await rowsOf(), without(AT_STOP, "hot/15"));
    await spoilIndex(data, "\0p");
    assert.deepEqual(await rowsOf(), without(AT_STOP, "hot/15"));

    fs.writeFileSync(join(data, "state/0/CURRENT"), "lost");
    damage = /copy\/state\/0 is damaged: Corruption/;
    const before = contentsOf(data);
    assert.deepEqual(await rowsOf(...cluster), AT_END);
    assert.deepEqual(await rowsOf(), AT_BACKUP);
    assert.deepEqual(contentsOf(data), before);
  });

  await t.test("an index that was discarded, and not yet built again, hides no row", async () => {
    const data = copy(killed);
    const db = openIndex(data);
    await db.clear().finally(() => db.close());
    assert.deepEqual(brief((await exported(data, ...cluster)).rows), AT_END);
    assert.deepEqual(brief((await exported(data)).rows), AT_BACKUP);
  });

  const seed = (folder, dir) =>
    succeeds(
      destiny(
        "restore",
        path(folder),
        "--dir",
        dir,
        "--old-cluster",
        old.clusterFile,
        "--uncertified",
      ),
    );

  await t.test("every replica is seeded with the same segments, whatever it had", async (t) => {
    const fresh = await localCluster(t, {
      protocol: "hybster",
      rules: { snapshotLogBytes: 65536 },
    });
    const dataOf = (id) => join(fresh.replicaDirs[id], "data");
    await seed("stopped", fresh.replicaDirs[1]);
    await seed("monday", fresh.replicaDirs[2]);
    flipByte(chunksIn(dataOf(2))[0], 30);
    fs.rmSync(chunksIn(dataOf(2))[1]);
    for (const dir of fresh.replicaDirs) await seed("monday", dir);
    const [first, ...rest] = [0, 1, 2].map((id) => contentsOf(join(dataOf(id), "snapshots")));
    assert.equal(chunksIn(dataOf(0)).length, AT_BACKUP.length);
    assert.deepEqual(rest, [first, first]);
    await fresh.start();
    const { entries } = await (await fresh.connect()).kv.list("");
    const text = (bytes) => Buffer.from(bytes).toString();
    const rows = entries.map(({ key, value }) => ({ key: text(key), value: text(value) }));
    assert.deepEqual(brief(rows), AT_BACKUP);
  });

  await t.test("it seeds a cluster of version 1", async (t) => {
    const [dir] = (await localCluster(t, { version: 1 })).replicaDirs;
    await seed("monday", dir);
    assert.deepEqual(brief((await exported(dir)).rows), AT_BACKUP);
    assert.deepEqual(chunksIn(join(dir, "data")), []);
  });

  await t.test("a replica rejoins from the backup", async () => {
    await succeeds(destiny("restore", path("monday"), "--dir", old.replicaDirs[2]));
    await old.start();
    ({ client } = await old.connect());
    await stop();
    assert.deepEqual(brief((await exported(old.replicaDirs[2])).rows), AT_END);
  });

  await t.test("the temporary index goes when the reader does, or at a signal", async () => {
    const TMPDIR = scratch();
    const command = [process.execPath, CLI, "export", path("monday")];
    const scripts = [
      '"$@" | head -c 8',
      'mkfifo pipe; "$@" > pipe & exec < pipe; head -c 8; ls "$TMPDIR" >&2; kill $!; wait',
    ];
    const [closed, killed] = await Promise.all(
      scripts.map((script) =>
        execute(["sh", "-c", script, "sh", ...command], { cwd: scratch(), env: { TMPDIR } }),
      ),
    );
    assert.deepEqual([closed.stdout, killed.stdout], ['{"key":"', '{"key":"']);
    assert.match(killed.stderr, /destiny-state-/);
    assert.deepEqual(fs.readdirSync(TMPDIR), []);
  });
});
