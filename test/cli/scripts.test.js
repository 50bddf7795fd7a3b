// What a shell script may rely on: exit codes, receipts, standard input, and output as input.
import assert from "node:assert/strict";
import fs from "node:fs";
import { join } from "node:path";
import { after, before, describe, test } from "node:test";
import { KvClient, verifyReceipt } from "destiny-bft";
import fc from "fast-check";
import { plain } from "../../dist/cli/output.js";
import { checkReceiptFile, saveReceipt } from "../../dist/cli/receipt-file.js";
import { argumentBytes } from "../../dist/cli/spelling.js";
import { fails, scratch, succeeds } from "../support/cli.js";
import { startCluster } from "../support/cluster.js";
import { needs } from "../support/tools.js";
import { onTerminal, shell } from "./shell.js";

const linux = { skip: process.platform !== "linux" && "needs /dev/full and /proc" };
const cwd = scratch();
let cluster, kv, options;
before(async () => {
  cluster = await startCluster();
  kv = new KvClient(await cluster.connect());
  options = { cwd, env: { DESTINY_DIR: cluster.dir } };
});
after(() => cluster.close());

const patient = (script) => script.replace(/destiny (?!verify)\w+/g, "$& --timeout 60");
const sh = (script) => shell(patient(script), options);
const read = (name) => fs.readFileSync(join(cwd, name), "utf8");
async function stored(key) {
  const { value } = await kv.get(key);
  return value && Buffer.from(value).toString();
}

describe("exit codes", () => {
  test("a command that ran exits with 4 if its output or receipt is lost", linux, async () => {
    await fails(sh("destiny incr ran > /dev/full"), 4, /Cannot write to standard output/);
    const lost = sh("destiny incr ran --receipt /dev/full");
    assert.equal(await fails(lost, 4, /receipt is lost\. The command did run/), "2\n");
    assert.equal(await stored("ran"), "2");
  });

  test("a refusal stays a refusal when its receipt is lost", linux, async () => {
    await kv.put("word", "seven");
    await fails(sh("destiny incr word --receipt /dev/full"), 1, /receipt is lost[^]*not a counter/);
  });

  test("output that a file took only part of is not taken for done", async () => {
    await kv.put("long", "x".repeat(100_000));
    await fails(sh("ulimit -f 8; destiny get long > part"), 4, /Cannot write to standard output/);
  });

  test("--missing-code tells a missing key from every other failure", async () => {
    const missing = await sh("destiny get absent --missing-code 9");
    assert.deepEqual([missing.code, missing.stdout, missing.stderr], [9, "", ""]);
    assert.equal(await succeeds(sh("destiny del absent --missing-code 0")), "");
    await fails(sh("destiny get absent --missing-code 9 --key none"), 1, /Cannot read none/);
  });
});

test("standard input that cannot be read is an error, and an empty one is a value", async () => {
  await kv.put("kept", "before");
  await fails(sh("destiny put kept - < ."), 1, /standard input: it is a directory/);
  await fails(sh("destiny put kept - <&-"), 2, /Standard input is closed/);
  assert.equal(await stored("kept"), "before");
  await succeeds(sh("destiny put kept - < /dev/null"));
  assert.equal(await stored("kept"), "");
});

describe("--receipt", () => {
  test("refuses a path that cannot be written, and a file with more than a receipt", async () => {
    const { receipt } = await kv.put("order", "paid");
    const line = `${JSON.stringify(receipt)}\n`;
    const path = join(cwd, "kept");
    for (const content of [
      line + line,
      JSON.stringify([receipt]),
      JSON.stringify({ ...receipt, note: "mine" }),
      `Keep every ${receipt.format} file.\n`,
    ]) {
      fs.writeFileSync(path, content);
      assert.throws(() => checkReceiptFile(path), /not a receipt\. Nothing was sent/);
    }
    fs.symlinkSync("no/where", join(cwd, "dangling"));
    for (const name of ["new/", "dangling", "n".repeat(300), "kept/below", "."]) {
      assert.throws(() => checkReceiptFile(`${cwd}/${name}`), /Nothing was sent/, name);
    }
  });

  test("replaces a receipt through a link, and keeps its mode", async () => {
    const dir = scratch();
    const [file, link] = [join(dir, "r.json"), join(dir, "latest")];
    const [old, { receipt }] = await Promise.all([kv.incr("n"), kv.incr("n")]);
    fs.writeFileSync(file, JSON.stringify(old.receipt), { mode: 0o600 });
    fs.symlinkSync("r.json", link);
    checkReceiptFile(link);
    await saveReceipt(link, receipt);
    assert.deepEqual(JSON.parse(fs.readFileSync(file, "utf8")), receipt);
    assert.equal(fs.statSync(file).mode & 0o777, 0o600);
    assert.deepEqual(fs.readdirSync(dir).sort(), ["latest", "r.json"]);
  });

  test("adds to a log that the shell has opened", async () => {
    await succeeds(sh("destiny put logged 1 --receipt - > log"));
    assert.ok(!fs.existsSync(join(cwd, "-")));
    assert.equal(verifyReceipt(JSON.parse(read("log")), cluster.clusterFile).failed, false);
    assert.match(read("log"), /^[^\n]+\n$/);
    for (const target of ["/dev/fd/3 3>> log", "/dev/stdout >> log"]) {
      const before = read("log");
      await succeeds(sh(`destiny incr logged --receipt ${target}`));
      assert.ok(read("log").startsWith(`${before}{`), target);
    }
  });
});

describe("output as input", () => {
  test("any bytes, printed as list prints them, are read back by --quoted", () => {
    const odd = fc.constantFrom(...'"{-\\ \n\t\0a\u200c\u202e\ufeff');
    const bytes = fc.oneof(fc.uint8Array(), fc.string({ unit: odd }));
    const returns = fc.property(bytes, (given) => {
      const line = plain(Buffer.from(given));
      assert.notEqual(line, "-");
      assert.deepEqual(argumentBytes(line, "key", { quoted: true }), Buffer.from(given));
    });
    fc.assert(returns, { seed: 1, numRuns: 2000, examples: [["-"]] });
    for (const text of ["{u1}", '"\\ud800"', '{"base64":"?"}']) {
      assert.throws(() => argumentBytes(text, "key", { quoted: true }), /must be text in quotes/);
    }
  });

  test("the advice for the next page gives each key once, and get finds it", async () => {
    const keys = ["p/a", "p/نامه\u200cها", Buffer.from("p/\xff", "latin1")];
    await Promise.all(keys.map((key, i) => kv.put(key, `${i}`)));
    const first = await sh("destiny list p/ --limit 1");
    assert.deepEqual([first.stdout, /--\w+/.exec(first.stderr)[0]], ["p/a\n", "--after"]);
    const script = `destiny list p/ --after p/a | while IFS= read -r key; do
      destiny get --quoted -- "$key"; done`;
    assert.equal(await succeeds(sh(script)), "12");
  });

  test("a key that only looks quoted is itself without --quoted", async () => {
    await Promise.all([kv.put('"q"', "with quotes"), kv.put("q", "bare")]);
    assert.equal(await succeeds(sh(`destiny get '"q"'`)), "with quotes");
  });

  test("a true U+FFFD is stored, and a byte that is not UTF-8 is refused", linux, async () => {
    await succeeds(sh("destiny put mark a\ufffd"));
    await fails(sh(`destiny put mark "$(printf 'b\\377')"`), 2, /not valid UTF-8/);
    assert.equal(await stored("mark"), "a\ufffd");
  });
});

test("a terminal gets no escape or change of direction from a value", needs("script"), async () => {
  const value = "\x1b]0;title\x07 \u202eevil\r \x9b2J\n\tنامه\u200cها";
  await kv.put("hostile", value);
  const shown = await succeeds(onTerminal(patient("destiny get hostile"), options));
  const escaped = "\\u001b]0;title\\u0007 \\u202eevil\\u000d \\u009b2J\r\n\tنامه\u200cها\r\n";
  assert.ok(shown.includes(`${escaped}That is escaped for the terminal`), shown);
  assert.equal(await succeeds(sh("destiny get hostile")), value);
  await fails(sh("destiny get k --key '\x1b[2J\u202e'"), 1, /read \\u001b\[2J\\u202e: there is no/);
});
