import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { copyOf } from "../formats/stored.js";
import { execute, fails, ROOT, scratch } from "../support/cli.js";
import { CLI, editJson } from "../support/cluster.js";
import {
  agreed,
  contentsOf,
  destiny,
  exported,
  flipByte,
  largestIn,
  localCluster,
} from "./support.js";

const keysOf = ({ rows }) => rows.map(({ key }) => key);
const trustOf = ({ rows }) => [...new Set(rows.map(({ trust }) => trust))];
/** In the stored clusters, replica 1 has the deletion of "deleted" only in its log. */
const BEFORE = ["colour", "deleted", "long", "visits"];
const AFTER = ["colour", "long", "visits"];

function parseCsv(text) {
  const lines = [[]];
  for (const [, quoted, bare, end] of text.matchAll(/(?:"((?:[^"]|"")*)"|([^",\n]*))([,\n])/gy)) {
    lines.at(-1).push(quoted?.replaceAll('""', '"') ?? bare);
    if (end === "\n") lines.push([]);
  }
  return lines.slice(0, -1);
}

function bytesOfCell(cell) {
  if (cell.startsWith("'")) return Buffer.from(cell.slice(1));
  return cell.startsWith("base64:") ? Buffer.from(cell.slice(7), "base64") : Buffer.from(cell);
}

/** Writes the module of a key-value store with some fields changed. */
function variant(dir, name, fields) {
  const [file, library] = [
    join(dir, `${name}.mjs`),
    new URL("../../dist/index.js", import.meta.url),
  ];
  fs.writeFileSync(
    file,
    `import { kvApp } from "${library}"; export default { ...kvApp, ${fields} };`,
  );
  return file;
}

const bytesOfJson = (json) => Buffer.from(json.base64 ?? json, json.base64 ? "base64" : "utf8");

test("export of a cluster's own rows", async (t) => {
  const cluster = await localCluster(t);
  await cluster.start();
  const { kv } = await cluster.connect({ replica: 0 });
  const converted = ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", " =1", "＝1", "007", "1e5", "1-2"];
  converted.push("TRUE", "Mar 1", "SEPT2", "USD 5", "#N/A", "'quoted", "base64:QQ==", "\ufeffa");
  const plain = ["green", 'say "hi", twice', "two\nlines\r\n", "é😀", '{"a":1}', "key1"];
  const binary = [Buffer.from([0xff, 0, 1]), "\x1b[2J", "a\u202eb", "a\rb", "\0"];
  const samples = [...converted, ...plain, ...binary].map((sample) => Buffer.from(sample));
  const stored = [
    ...samples.map((bytes) => [bytes, bytes]),
    [Buffer.from("empty"), Buffer.alloc(0)],
  ];
  // More than one page of the state, and more than one chunk.
  for (const n of [1, 2, 3])
    stored.push([Buffer.from(`large/${n}`), Buffer.alloc(600_000, `v${n}`)]);
  const expected = await Promise.all(
    stored.map(async ([key, value]) => [key, value, (await kv.put(key, value)).revision]),
  );
  expected.sort((a, b) => Buffer.compare(a[0], b[0]));
  const [backup, replica] = [join(cluster.dir, "monday"), cluster.replicaDirs[0]];
  assert.equal((await destiny("backup", backup, "--dir", cluster.dir)).code, 0);

  await t.test("a running replica is refused, and goes on", async () => {
    assert.equal(await fails(destiny("export", replica), 1, /locked.*Stop that replica/), "");
    await kv.get("empty");
  });
  await cluster.stop();

  for (const [name, source, trust] of [
    ["backup", backup, "certified"],
    ["replica", replica, "one-member"],
  ]) {
    await t.test(`every byte of a ${name} comes back from JSON and from CSV`, async () => {
      const json = await exported(source);
      const fromJson = json.rows.map((r) => [bytesOfJson(r.key), bytesOfJson(r.value), r.revision]);
      assert.deepEqual([fromJson, trustOf(json)], [expected, [trust]]);
      const [heading, ...lines] = parseCsv(
        (await destiny("export", source, "--format", "csv")).stdout,
      );
      assert.deepEqual(heading, ["key", "value", "revision", "trust"]);
      const fromCsv = lines.map(([k, v, revision]) => [bytesOfCell(k), bytesOfCell(v), +revision]);
      assert.deepEqual(fromCsv, expected);

      const cells = new Set(lines.flat());
      for (const text of converted) assert.ok(cells.has(`'${text}`) && !cells.has(text), text);
      for (const text of plain) assert.ok(cells.has(text), text);
      for (const b of binary) assert.ok(cells.has(`base64:${Buffer.from(b).toString("base64")}`));
    });

    await t.test(`a prefix picks rows of a ${name}`, async () => {
      const large = await exported(source, "--prefix", "large/");
      assert.deepEqual(keysOf(large), ["large/1", "large/2", "large/3"]);
      const last = await exported(source, "--quoted", "--prefix", '{"base64":"/w=="}');
      assert.deepEqual(keysOf(last), [{ base64: "/wAB" }]);
    });
  }

  await t.test("a disk that fills up is no success, and keeps no working files", async () => {
    const [cwd, TMPDIR] = [scratch(), scratch()];
    const script = 'ulimit -f 100; exec "$@" > rows';
    const limited = (source) =>
      execute(["sh", "-c", script, "sh", process.execPath, CLI, "export", source], {
        cwd,
        env: { TMPDIR },
      });
    await fails(limited(backup), 4, /Cannot write to standard output(?![^]*Exported)/);
    await fails(limited(replica), 1, /Cannot copy/);
    assert.deepEqual(fs.readdirSync(TMPDIR), []);
  });

  await t.test("writes that LevelDB would skip in silence fail an export, and stay", async () => {
    flipByte(largestIn(join(replica, "data/state/0")), "large/2");
    const before = contentsOf(replica);
    const stdout = await fails(destiny("export", replica), 1, /state\/0 is damaged: Corruption/);
    assert.equal(stdout.split("\n").length - 1, expected.length);
    assert.deepEqual(contentsOf(replica), before);
  });
});

test("a backup is called certified only if a cluster file has checked it", async (t) => {
  const [path, other] = [copyOf(t, "v1/destiny"), copyOf(t, "v1/dqpbft")];
  const near = await exported(path("backup"));
  assert.deepEqual([keysOf(near), trustOf(near)], [BEFORE, ["certified"]]);
  assert.ok(near.stderr.includes(`Certified by the cluster in ${path("cluster.json")}`));

  fs.renameSync(path("backup"), other("stray"));
  const stray = await exported(other("stray"));
  assert.deepEqual([keysOf(stray), trustOf(stray)], [BEFORE, ["unchecked"]]);
  assert.doesNotMatch(stray.stderr, /certified/i);
  const against = (file) => destiny("export", other("stray"), "--cluster", file);
  assert.match((await against(path("cluster.json"))).stdout, /"trust":"certified"/);
  assert.equal(await fails(against(other("cluster.json")), 1, /not signed/), "");

  flipByte(largestIn(other("stray")), 9);
  await fails(against(path("cluster.json")), 1, /chunk is damaged/);
});

for (const name of ["v1/destiny", "v1/linear-hybster", "v1/dqpbft", "v1/sbft", "v2/destiny"]) {
  test(`${name}: a killed replica's last blocks come from its log, and no file changes`, async (t) => {
    const path = copyOf(t, name);
    const before = contentsOf(path());
    const found = await exported(path("replica-1"));
    assert.deepEqual([keysOf(found), trustOf(found)], [AFTER, ["one-member"]]);
    const blocks = name.startsWith("v1") ? 2 : 3;
    assert.match(
      found.stderr,
      new RegExp(`last ${blocks} blocks from the log[^]*One member's word`),
    );
    assert.deepEqual(contentsOf(path()), before);
  });
}

test("blocks that cannot be run are owned up to, with the way to include them", async (t) => {
  const path = copyOf(t, "v2/destiny");
  const lonely = join(scratch(), "data.old-1");
  fs.cpSync(path("replica-1/data"), lonely, { recursive: true });
  const unread = await exported(lonely);
  assert.deepEqual(keysOf(unread), BEFORE);
  assert.match(unread.stderr, /warning: The log was not read.*--cluster/);
  assert.deepEqual(keysOf(await exported(lonely, "--cluster", path("cluster.json"))), AFTER);

  editJson(path("replica-1/data/format.json"), ({ owner }) => (owner.application = "shop"));
  const behind = await exported(path("replica-1"));
  assert.deepEqual(keysOf(behind), BEFORE);
  assert.match(behind.stderr, /warning: The state lacks the last 3 blocks.*--app.*SIGTERM/);
  const raw = { key: "colour", value: "\0\0\0\0\0\0\0\x01green", trust: "one-member" };
  assert.deepEqual(behind.rows[0], raw);
  const save = ["backup", path("final"), "--from", path("replica-1"), "--uncertified"];
  await fails(destiny(...save), 1, /lacks the last 3 blocks/);

  const app = variant(path(), "shop", 'name: "shop"');
  assert.deepEqual(keysOf(await exported(path("replica-1"), "--app", app)), AFTER);
  assert.equal((await destiny(...save, "--app", app)).code, 0);
  assert.deepEqual(keysOf(await exported(path("final"))), AFTER);
  const notary = join(ROOT, "examples/notary/app.js");
  await fails(destiny("export", path("replica-1"), "--app", notary), 1, /"shop", but .* "notary"/);
});

test("a block is taken from the log only as the code that first ran it computed it", async (t) => {
  const cluster = await localCluster(t, { protocol: "hybster" });
  const [replica] = cluster.replicaDirs;
  const [state, earlier] = [join(replica, "data/state"), join(cluster.dir, "earlier")];
  await cluster.start();
  await cluster.stop();
  fs.cpSync(state, earlier, { recursive: true });
  await cluster.start();
  const { client, kv } = await cluster.connect({ replica: 0 });
  await kv.put("a", "1");
  await kv.list("");
  await kv.put("b", "2");
  await agreed(client);
  await cluster.stop();
  // As a kill leaves it, with the state behind the log.
  fs.rmSync(state, { recursive: true });
  fs.renameSync(earlier, state);
  assert.deepEqual(keysOf(await exported(replica)), ["a", "b"]);

  const newer = await exported(replica, "--app", variant(cluster.dir, "newer", "version: 2"));
  assert.deepEqual(keysOf(newer), []);
  assert.match(newer.stderr, /warning: The state lacks.*"kv" version 1/);
  const execute = `execute: (command, context) =>
    command.at(-1) === 0x32 ? command : kvApp.execute(command, context)`;
  const altered = await exported(replica, "--app", variant(cluster.dir, "altered", execute));
  assert.deepEqual(keysOf(altered), ["a"]);
  assert.match(altered.stderr, /warning: The state lacks.*comes out otherwise/);
});

for (const [part, ending, at] of [
  ["state/0", ".ldb", "0123456789"],
  ["log", ".log", 40],
]) {
  test(`a changed bit in ${part}/*${ending} fails an export, after the rows`, async (t) => {
    const path = copyOf(t, "v1/destiny");
    const folder = path("replica-1/data", part);
    for (const name of fs.readdirSync(folder)) {
      if (name.endsWith(ending)) flipByte(join(folder, name), at);
    }
    const { code, stdout, stderr } = await destiny("export", path("replica-1"));
    assert.equal(code, 1);
    assert.match(stdout, /"colour"/);
    assert.match(stderr, new RegExp(`${folder}\\S* is damaged`));
    assert.doesNotMatch(stderr, /destiny rejoin/);
    const save = destiny("backup", path("final"), "--from", path("replica-1"), "--uncertified");
    await fails(save, 1, /is damaged/);
    assert.deepEqual(
      fs.readdirSync(path()).filter((name) => name.startsWith("final")),
      [],
    );
  });
}

test("what is neither a backup nor a replica's state is an error, never an empty export", async (t) => {
  const cluster = await localCluster(t);
  const { dir, replicaDirs } = cluster;
  await fails(destiny("export", dir), 1, /whole cluster/);
  await fails(destiny("export", replicaDirs[0]), 1, /holds no state/);
  await cluster.start([0]);
  await cluster.stop();
  await fails(
    destiny("backup", join(dir, "final"), "--dir", dir, "--uncertified"),
    1,
    /run no block/,
  );
  await fails(destiny("export", scratch()), 1, /holds no snapshot/);
  await fails(destiny("export", join(dir, "nothing")), 1, /no directory/);
});
