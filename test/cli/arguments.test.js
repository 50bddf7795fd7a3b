// What the command line makes of its arguments and files, with no cluster to send to.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import fs from "node:fs";
import { join } from "node:path";
import { before, test } from "node:test";
import { inspect } from "node:util";
import { connect } from "destiny-bft";
import { createProgram } from "../../dist/cli/program.js";
import { loadCluster } from "../../dist/files/json.js";
import { parseJson } from "../../dist/formats/cluster/json-text.js";
import { conceal } from "../../dist/formats/secrets.js";
import { initCluster } from "../../dist/host/directories/init.js";
import { commandsOf } from "../../scripts/api/listing.js";
import { fails, run, scratch, succeeds } from "../support/cli.js";

const cwd = scratch();
const dir = join(cwd, ".destiny");
const clusterFile = join(dir, "cluster.json");
let keyText, secret, spellings;
before(async () => {
  await initCluster({ dir });
  keyText = fs.readFileSync(join(dir, "client.key"), "utf8");
  secret = JSON.parse(keyText).secretKey;
  const base64 = Buffer.from(keyText).toString("base64");
  spellings = [keyText, JSON.stringify(JSON.parse(keyText)), secret, base64];
});

function assertSilent(said) {
  for (const form of [secret, spellings.at(-1)]) {
    for (let at = 0; at + 16 <= form.length; at += 8) {
      assert.ok(!said.includes(form.slice(at, at + 16)), said);
    }
  }
}

/** Parses `args` with actions that do nothing. Gives how that ended, and all that it said. */
async function parse(...args) {
  const program = await createProgram(() => true);
  const outcome = { said: "", ending: "no action" };
  const write = (text) => (outcome.said += text);
  for (const [, command] of commandsOf(program)) {
    command.configureOutput({ writeOut: write, writeErr: write });
    if (command.commands.length === 0) command.action(() => void (outcome.ending = "ran"));
  }
  await program.parseAsync(args, { from: "user" }).catch((error) => {
    outcome.ending = error.exitCode === 0 ? "exit 0" : "refused";
    write(error.message);
  });
  return outcome;
}

test("a value that looks like -V or -h never ends in exit code 0 with nothing done", async () => {
  for (const line of [
    "put token -Vq3xT9",
    "put token -V",
    "put token --version",
    "put token -h",
    "put token --help",
    "put -h value",
    "get -Vk7",
    "del -h --dir d",
    "list -h --json",
    "-Vq3",
    "-V put k v",
    "--version --nonsense",
    "status --nonsense --help",
  ]) {
    assert.equal((await parse(...line.split(" "))).ending, "refused", line);
  }
  for (const line of ["put -- token -h", "put n -5", "get -- -Vk7", "list --after -h"]) {
    assert.equal((await parse(...line.split(" "))).ending, "ran", line);
  }
  for (const line of ["-V", "--version", "-h", "put -h", "help put", "dev --dir d --help"]) {
    assert.equal((await parse(...line.split(" "))).ending, "exit 0", line);
  }
  await fails(run(["--", "status"], { cwd: scratch() }), 1, /There is no cluster file/);
});

/** For every command, each flag that takes a value, after what else the command needs. */
async function* flagsWithValues() {
  for (const [[, ...words], command] of commandsOf(await createProgram(() => true))) {
    if (command.commands.length > 0) continue;
    const needed = command.options.filter(({ mandatory }) => mandatory);
    const rest = needed.flatMap(({ long, argChoices }) => [long, argChoices?.[0] ?? "3"]);
    const operands = command.registeredArguments.map((operand) =>
      operand.name() === "public-key" ? "ab".repeat(32) : "3",
    );
    for (const { long, flags, required } of command.options) {
      if (required) yield [[...words, ...operands, ...rest, long], flags];
    }
  }
}

test("no flag's parser repeats a key, and no path may be empty or a file's text", async () => {
  let paths = 0;
  for await (const [args, flags] of flagsWithValues()) {
    for (const value of [keyText, secret]) assertSilent((await parse(...args, value)).said);
    if (!/(file|dir|folder|module)>/.test(flags)) continue;
    paths++;
    assert.equal((await parse(...args, "p")).ending, "ran", `${args}`);
    for (const value of ["", keyText, "--json"]) {
      assert.equal((await parse(...args, value)).ending, "refused", `${args} ${value}`);
    }
  }
  assert.ok(paths > 50);
  for (const args of [
    ["keygen", "-"],
    ["keygen", ""],
    ["init", "--dir", "-"],
    ["backup", ""],
  ]) {
    assert.equal((await parse(...args)).ending, "refused", `${args}`);
  }
});

test("wrong usage is explained without the word that was given", async () => {
  for (const [args, message] of [
    [["put", "password", "-hunter2"], /unknown option\. Put "--" before/],
    [["put", "password", "-hunter2'\n(Did"], /unknown option\. Put "--" before/],
    [["get", "k", "--token=hunter2"], /unknown option '--token=\.\.\.'/],
    [["get", "k", "--timeout", "hunter2"], /'--timeout <seconds>' is invalid\. Give a number/],
    [["access", "revoke", "hunter2"], /'public-key' is invalid\. Give the 64/],
    [["hunter2"], /unknown command/],
  ]) {
    const { said } = await parse(...args);
    assert.match(said, message);
    assert.doesNotMatch(said, /hunter2/);
  }
  assert.match((await parse("get", "k", "--jsno")).said, /'--jsno'\n\(Did you mean --json/);
});

test("connect does not repeat a key that stands where a path belongs", async () => {
  for (const key of spellings) {
    for (const options of [
      { cluster: clusterFile, key },
      { cluster: key, key },
    ]) {
      const error = await connect(options).catch((error) => error);
      assert.equal(error.name, "ConfigError");
      assertSilent(inspect(error, { depth: 9 }));
    }
  }
  await assert.rejects(connect({ cluster: clusterFile, key: keyText }), /Give the path/);
  await assert.rejects(
    connect({ cluster: clusterFile, key: "a.key" }),
    /Cannot read a\.key: there/,
  );
});

test("keys are told from ordinary paths", () => {
  for (let i = 0; i < 500; i++) {
    const key = createHash("sha256").update(`${i}`).digest();
    for (const encoding of ["hex", "base64", "base64url"]) {
      assert.match(conceal(`/srv/${key.toString(encoding)}`), /^(\/srv\/)?\[hidden\]$/);
    }
  }
  for (const path of [
    "/var/lib/destiny/replica-0/data/snapshots/index.json",
    "/Users/Alice/Documents/projects/destiny-cluster/replica-12/replica.key",
  ]) {
    assert.equal(conceal(path), path);
  }
});

test("a key in an argument or a variable stays out of a command's own errors", async () => {
  for (const [args, env] of [
    [["get", "k"], { DESTINY_DIR: secret }],
    [["replica", "--dir", dir, `--app=${spellings.at(-1)}`]],
    [["backup", `${secret}/monday`]],
    [["init", "--protocol", keyText]],
  ]) {
    const { code, stderr } = await run(args, { cwd, env });
    assert.notEqual(code, 0);
    assert.match(stderr, /^error: .*\[hidden\]/);
    assertSilent(stderr);
  }
});

test("a key in the wrong field of a file is not shown, nor any value of a transaction", async () => {
  const json = JSON.parse(fs.readFileSync(clusterFile, "utf8"));
  for (const change of [{ protocol: secret }, { [secret]: 1 }, { format: keyText }]) {
    assert.throws(
      () => loadCluster({ ...json, ...change }),
      ({ message }) => (assertSilent(message), message.includes("[hidden]")),
    );
  }
  const input = '{"success":[{"op":"put","key":"pin","value":739154}]}';
  await fails(
    run(["txn", "-"], { cwd, input }),
    1,
    /success\[0\]\.value: expected text(?!.*739154)/,
  );
});

test("an overlong list is refused by its length, in any file", async () => {
  const json = JSON.parse(fs.readFileSync(clusterFile, "utf8"));
  const rows = Array.from({ length: 60_000 }, (_, id) => ({ id }));
  assert.throws(
    () => loadCluster({ ...json, clients: rows }),
    /^ConfigError: cluster: clients: expected .*, found 60000 entries$/,
  );
  const txn = (success) => run(["txn", "-"], { cwd, input: JSON.stringify({ success }) });
  await fails(txn(rows), 1, /standard input: success has 60000 operations; the limit is 1024/);
  const put = { op: "put", key: "k", value: "x".repeat(2 ** 20) };
  await fails(txn([put, put, put]), 1, /standard input: .* the limit is 2097152/);
});

test("a file of too many values is refused unparsed, and commas in text are no values", () => {
  const parsed = (text) => parseJson(Buffer.from(text), "t.json");
  assert.throws(() => parsed("[".repeat(600_000)), /t\.json has more than the limit of 500000/);
  const text = '\\",[{'.repeat(600_000);
  assert.deepEqual(parsed(JSON.stringify([text])), [text]);
});

test("an empty DESTINY_DIR is no DESTINY_DIR", async () => {
  const cwd = scratch();
  await succeeds(run(["init"], { cwd, env: { DESTINY_DIR: "" } }));
  assert.deepEqual(fs.readdirSync(cwd), [".destiny"]);
});

test("the lab checks its paths before it works, and spares another's report", async () => {
  const cwd = scratch();
  await fails(run(["lab", "calibrate", "no/cpu.json"], { cwd }), 1, /^error: Cannot write no\/cpu/);
  fs.writeFileSync(join(cwd, "report.html"), "mine");
  const own = ["lab", "--protocol", "destiny", "--batch", "1", "--clients", "1", "--out", "."];
  await fails(run(own, { cwd }), 1, /is not the lab's report/);
  assert.equal(fs.readFileSync(join(cwd, "report.html"), "utf8"), "mine");
});
