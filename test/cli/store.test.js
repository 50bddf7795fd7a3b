import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { KvClient } from "destiny-bft";
import { fails, run, scratch, succeeds } from "../support/cli.js";
import { startCluster } from "../support/cluster.js";

const MIB = 2 ** 20;
const cwd = scratch();
let cluster, kv;
before(async () => {
  cluster = await startCluster();
  kv = new KvClient(await cluster.connect());
});
after(() => cluster.close());

/** `line` is split at spaces. */
function destiny(line, input) {
  const [name, ...args] = line.split(" ");
  const env = { DESTINY_DIR: cluster.dir };
  return run([name, "--timeout", "60", ...args], { cwd, env, input });
}
const text = (line, input) => succeeds(destiny(line, input));
const json = async (line, input) => JSON.parse(await text(`${line} --json`, input));

test("put, get and del, with exit code 1 for a missing key", async () => {
  const { revision } = await json("put colour green");
  assert.equal(await text("get colour"), "green");
  assert.deepEqual(await json("get colour"), { key: "colour", value: "green", revision });
  assert.equal(await text("del colour"), "OK\n");
  assert.equal(await fails(destiny("get colour"), 1, /"colour" was not found/), "");
  const printed = await fails(destiny("del colour --json"), 1, /not found/);
  assert.deepEqual(JSON.parse(printed), { key: "colour", deleted: false });
});

test("--dir, or --cluster with --key, wins over DESTINY_DIR", async () => {
  await kv.put("where", "here");
  const options = { cwd, env: { DESTINY_DIR: "elsewhere" } };
  const files = ["--cluster", cluster.clusterFile, "--key", cluster.clientKeyFile];
  assert.equal(await succeeds(run(["get", "where", ...files], options)), "here");
  assert.equal(await succeeds(run(["get", "where", "--dir", cluster.dir], options)), "here");
  await fails(run(["get", "where"], options), 1, /elsewhere\/cluster\.json.*destiny dev/);
});

test("standard input and output carry any bytes, up to the limit", async () => {
  const value = randomBytes(MIB);
  await text("put blob -", value);
  assert.ok((await destiny("get blob")).bytes.equals(value));
  await fails(
    destiny("put blob -", Buffer.alloc(MIB + 1)),
    1,
    /value is past the limit of 1048576/,
  );
  await fails(destiny(`put ${"k".repeat(4097)} v`), 1, /key has 4097 bytes; the limit is 4096/);
  await text("put blob -", "");
  assert.equal(await text("get blob"), "");
});

test("incr prints the counter, and a refusal has a receipt too", async () => {
  assert.equal(await text("incr visits"), "1\n");
  assert.equal((await json("incr visits --by -3")).value, "-2");
  await kv.put("word", "seven");
  await fails(destiny("incr word --receipt refusal.json"), 1, /not a counter/);
  const verified = await succeeds(run(["verify", "refusal.json", "--dir", cluster.dir], { cwd }));
  assert.match(verified, /FAILED/);
});

test("list follows every page, and keeps odd keys apart from the terminal", async () => {
  const keys = ["big/a", "big/b", "big/c"];
  await Promise.all(keys.map((key) => kv.put(key, Buffer.alloc(MIB / 2, "x"))));
  assert.notEqual((await kv.list("big/")).next, undefined);
  assert.equal(await text("list big/"), "big/a\nbig/b\nbig/c\n");

  await kv.put("odd/\x1b[2J\n", "tab\t");
  await kv.put(Buffer.from("odd/\xff", "latin1"), "plain");
  const lines = ['"odd/\\u001b[2J\\n"\t"tab\\t"', '{"base64":"b2RkL/8="}\tplain', ""];
  assert.deepEqual((await text("list odd/ --values")).split("\n"), lines);
  const { entries, more } = await json("list odd/ --limit 1");
  assert.deepEqual([entries.map(({ key }) => key), more], [["odd/\x1b[2J\n"], true]);
  assert.deepEqual(await json("list nothing/"), { entries: [], more: false });
});

test("a transaction file reads the same with a byte-order mark, CRLF or UTF-16", async () => {
  const value = "grün 🌱";
  const success = [
    { op: "put", key: "café", value },
    { op: "get", key: "café" },
  ];
  const source = JSON.stringify({ compare: [{ key: "no", revision: 0 }], success }, undefined, 2);
  const windows = `\ufeff${source.replaceAll("\n", "\r\n")}\r\n`;
  for (const bytes of [windows, Buffer.from(windows, "utf16le").swap16()]) {
    writeFileSync(join(cwd, "txn.json"), bytes);
    const { succeeded, revision, results } = await json("txn txn.json");
    assert.deepEqual([succeeded, results[1]], [true, { op: "get", value, revision }]);
  }
  assert.match(await text("txn -", Buffer.from(windows, "utf16le")), /get café: "grün 🌱"/);
});

test("a wrong transaction file is refused with the file, the field and what was expected", async () => {
  for (const [content, message] of [
    ['{"succes":[]}', /bad\.json: succes is not a known field: expected one of compare, success/],
    ['{"success":[{"op":"put","key":"k","value":7}]}', /success\[0\]\.value: expected text/],
    ['{"success":[{"op":"put","key":"k"}]}', /bad\.json: .*value of success\[0\] is missing/],
    ['{\n"success":[],}', /bad\.json: line 2, column 14 is not valid JSON/],
    [Buffer.from('{"compare":"\xe9"}', "latin1"), /not valid UTF-8\. Save the file as UTF-8/],
  ]) {
    writeFileSync(join(cwd, "bad.json"), content);
    await fails(destiny("txn bad.json"), 1, message);
  }
});

test("--receipt refuses a file that it would spoil or cannot write, before sending", async () => {
  writeFileSync(join(cwd, "notes.txt"), "mine");
  await fails(destiny("put unsent v --receipt notes.txt"), 1, /not a receipt\. Nothing was sent/);
  await fails(destiny("put unsent v --receipt no/r.json"), 1, /Nothing was sent/);
  assert.equal(readFileSync(join(cwd, "notes.txt"), "utf8"), "mine");
  assert.equal((await kv.get("unsent")).value, undefined);
});

test("an unknown key and a missing folder each get their next step", async () => {
  const key = (await succeeds(run(["keygen", "new.key"], { cwd }))).trim();
  await fails(destiny("get k --key new.key"), 1, /admits one with "destiny access add"/);
  const revoke = run(["access", "revoke", key, "--dir", cluster.dir, "--timeout", "60"]);
  await fails(revoke, 1, /does not know this key[^]*destiny access list/);
  await fails(destiny("backup no/monday"), 1, /no folder no to hold the backup\. Create it/);
});

test("status names the primary and each replica, up or down", async () => {
  const reports = await cluster.converged();
  const { primary, replicas } = await json("status");
  assert.equal(primary, reports[0].primary);
  const { height, digest } = reports[0];
  const brief = ({ id, up, voting, height, digest }) => ({ id, up, voting, height, digest });
  const expected = [0, 1, 2].map((id) => ({ id, up: true, voting: true, height, digest }));
  assert.deepEqual(replicas.map(brief), expected);

  await cluster.replicas[2].kill();
  const down = { id: 2, up: false, voting: false, height: null, digest: null };
  assert.deepEqual(brief((await json("status")).replicas[2]), down);
});

test("a stopped cluster gives exit code 1, since nothing was sent", async () => {
  await cluster.killAll();
  await fails(destiny("put k v --timeout 0.3"), 1, /No replica could be reached[^]*destiny dev/);
  await fails(destiny("status"), 1, /No replica answered/);
});
