// Receipts from a real cluster, checked after it has stopped.
import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { isDeepStrictEqual } from "node:util";
import { KvClient, ReceiptError, verifyReceipt } from "destiny-bft";
import { verifyReceipt as verifyPortably } from "destiny-bft/verify";
import { build } from "esbuild";
import fc from "fast-check";
import { loadCluster } from "../../dist/files/json.js";
import { fails, ROOT, run, scratch, succeeds } from "../support/cli.js";
import { createCluster, startCluster } from "../support/cluster.js";
import { until } from "../support/net.js";
import { needs, which } from "../support/tools.js";
import { check, fingerprintOf } from "./outside-verifier.js";

const cwd = scratch();
const readJson = (path) => JSON.parse(readFileSync(path, "utf8"));
const verify = (file, clusterFile, ...flags) =>
  run(["verify", file, "--cluster", clusterFile, ...flags], { cwd });

let cluster, clusterJson;
/** Has siblings on both paths. */
let deep;
/** Every place in a request of 7 commands, a refusal, and an access command. */
let assorted;
let listed;

before(async () => {
  cluster = await startCluster();
  clusterJson = readJson(cluster.clusterFile);
  const put = ["put", "k", "v", "--receipt", "r.json", "--dir", cluster.dir, "--timeout", "60"];
  await succeeds(run(put, { cwd }));

  const clients = await Promise.all([0, 0, 0, 0].map((replica) => cluster.connect({ replica })));
  const puts = (client) => [..."abcdefg"].map((key) => new KvClient(client).put(key, "v"));
  const receiptsOf = async (calls) => (await Promise.all(calls)).map(({ receipt }) => receipt);
  deep = await until("several requests share a block", async () => {
    const receipts = await receiptsOf(clients.flatMap(puts));
    return receipts.find(({ requestPath }) => requestPath.count > 1);
  });
  const [client] = clients;
  assorted = await receiptsOf([
    ...puts(client),
    new KvClient(client).incr("a").catch((error) => error),
    client.access.add({ key: "ab".repeat(32), name: "auditor", role: "reader" }),
  ]);
  listed = (await new KvClient(await cluster.connect({ proof: "listed" })).get("k")).receipt;
  await cluster.killAll();
});
after(() => cluster.close());

function* leaves(value, path = []) {
  if (typeof value !== "object") yield path;
  else for (const [name, field] of Object.entries(value)) yield* leaves(field, [...path, name]);
}

function edited(receipt, path, change) {
  const copy = structuredClone(receipt);
  const holder = path.slice(0, -1).reduce((object, name) => object[name], copy);
  holder[path.at(-1)] = change(holder[path.at(-1)]);
  return copy;
}

/** Another value of the same type and size. */
function altered(value) {
  if (typeof value === "boolean") return !value;
  if (typeof value === "number") return value + 1;
  if (value === "application") return "access";
  return value.slice(0, -1) + (value.endsWith("0") ? "1" : "0");
}

test("destiny verify prints what a receipt proves", async () => {
  const printed = await succeeds(verify("r.json", cluster.clusterFile));
  assert.match(printed, /^Receipt verified[^]*"op":"put","key":"k","value":"v"/);
  const { valid, client, height, failed } = JSON.parse(
    await succeeds(verify("r.json", cluster.clusterFile, "--json")),
  );
  const { proof } = readJson(join(cwd, "r.json"));
  const admin = clusterJson.clients[0].key;
  assert.deepEqual([valid, client, height, failed], [true, admin, proof.height, false]);
});

test("destiny verify fails on a changed command, result, height, path or signature", async () => {
  const paths = ["command", "result", "proof.height", "requestPath.siblings.0", "proof.signature"];
  for (const path of paths) {
    writeFileSync(
      join(cwd, "changed.json"),
      JSON.stringify(edited(deep, path.split("."), altered)),
    );
    const printed = await fails(verify("changed.json", cluster.clusterFile), 1, /is not valid/);
    assert.equal(printed, "");
  }
});

test("another cluster's file fails, even if the receipt is made to name it", async (t) => {
  const other = await createCluster(t);
  await fails(verify("r.json", other.clusterFile), 1, /Use the file of the cluster that gave it/);
  const renamed = { ...deep, cluster: other.cluster.fingerprint };
  for (const verifier of [verifyReceipt, verifyPortably]) {
    assert.throws(() => verifier(renamed, readJson(other.clusterFile)), /did not sign/);
  }
});

test("all three verifiers accept real receipts, and refuse a change to any field", () => {
  const outside = (receipt) =>
    check(receipt, fingerprintOf(clusterJson), clusterJson.groupKeys.execution);
  assert.deepEqual(
    assorted.map(({ commandPath, failed, request }) => [commandPath.index, failed, request.target]),
    [...Array(8).keys()].map((i) => [i, i === 7, "application"]).concat([[0, false, "access"]]),
  );
  for (const receipt of [deep, ...assorted]) {
    assert.deepEqual(verifyPortably(receipt, clusterJson), verifyReceipt(receipt, clusterJson));
    outside(receipt);
  }
  for (const path of leaves(deep)) {
    const changed = edited(deep, path, altered);
    assert.throws(() => verifyReceipt(changed, clusterJson), ReceiptError, path.join("."));
    assert.throws(() => verifyPortably(changed, clusterJson), ReceiptError, path.join("."));
    if (!["format", "version"].includes(path[0])) assert.throws(() => outside(changed));
  }
});

test("bytes cannot move from result to command, and the identity is no signature", () => {
  const { command, result } = deep;
  for (const changed of [
    { ...deep, command: command + result.slice(0, 2), result: result.slice(2) },
    edited(deep, ["proof", "signature"], () => "c0".padEnd(192, "0")),
    edited(deep, ["commandPath", "siblings"], (list) => [...list, list[0]]),
    { ...deep, note: "paid in full" },
  ]) {
    assert.throws(() => verifyReceipt(changed, clusterJson), ReceiptError);
    assert.throws(() => verifyPortably(changed, clusterJson), ReceiptError);
  }
  const newer = { ...deep, version: 2 };
  assert.throws(() => verifyReceipt(newer, clusterJson), /destiny-receipt version 2.*Upgrade/);
});

test("the worked example and the fingerprint in docs/receipts.md are right", async (t) => {
  const page = readFileSync(join(ROOT, "docs/receipts.md"), "utf8");
  const receipt = JSON.parse(/```json\n([^`]*)/.exec(page)[1]);
  const lines = [...page.matchAll(/^(\S+) += ([\da-f]{64,})$/gm)].map((match) => match.slice(1));
  const { "groupKeys.execution": key, ...steps } = Object.fromEntries(lines);
  assert.deepEqual(check(receipt, receipt.cluster, key), steps);

  const sbft = await createCluster(t, { protocol: "dqsbft" });
  assert.equal(fingerprintOf(readJson(sbft.clusterFile)), sbft.cluster.fingerprint);
});

test("fuzzed receipts end in a short ReceiptError, and never verify", () => {
  const loaded = loadCluster(clusterJson);
  const places = [...leaves(deep)].flatMap((path) => path.map((_, i) => path.slice(0, i + 1)));
  const edges = [-1, 0.5, 2 ** 31 - 1, 2 ** 31, 2 ** 32, 2 ** 53 - 1, 2 ** 53, NaN, "", "0", "0G"];
  const hex = (length) =>
    fc
      .uint8Array({ minLength: length, maxLength: length })
      .map((b) => Buffer.from(b).toString("hex"));
  const value = fc.oneof(
    fc.anything({ maxDepth: 2, withBigInt: true, withNullPrototype: true }),
    fc.constantFrom(...edges, "\x1b[2J"),
    fc.nat(),
    ...[2, 16, 32, 96].map(hex),
  );
  const mutant = fc
    .tuple(fc.constantFrom(...places), value)
    .map(([path, to]) => edited(deep, path, () => to))
    .filter((receipt) => !isDeepStrictEqual(receipt, deep));

  const seen = { "do not lead": 0, "did not sign": 0, "names cluster": 0, expected: 0 };
  const refused = fc.property(fc.oneof(mutant, mutant, mutant, fc.jsonValue()), (receipt) => {
    assert.throws(
      () => verifyReceipt(receipt, loaded),
      (error) => {
        for (const kind of Object.keys(seen)) seen[kind] += error.message.includes(kind);
        const { message } = error;
        return error instanceof ReceiptError && message.length < 2000 && !message.includes("\x1b");
      },
    );
  });
  fc.assert(refused, { seed: 1, numRuns: 2000 });
  assert.ok(!Object.values(seen).includes(0), JSON.stringify(seen));

  const long = { ...deep, command: "00".repeat(2 ** 21 + 1) };
  assert.throws(() => verifyReceipt(long, loaded), /command: expected at most 2097152 bytes/);
  const wide = edited(deep, ["commandPath", "siblings"], () => new Array(2 ** 20).fill(""));
  assert.throws(() => verifyReceipt(wide, loaded), /at most 31 hashes/);
});

test("destiny-bft/verify runs in Chromium", needs("chromium"), async (t) => {
  // Bundling for a browser fails on any import of Node's modules or of native code.
  const { outputFiles } = await build({
    stdin: { contents: 'export * from "destiny-bft/verify"', resolveDir: ROOT },
    platform: "browser",
    bundle: true,
    globalName: "destiny",
    write: false,
  });
  const { chromium } = await import("playwright-core");
  const browser = await chromium.launch({ executablePath: which("chromium") });
  t.after(() => browser.close());
  const page = await browser.newPage({ offline: true });
  await page.addScriptTag({ content: outputFiles[0].text });
  const verdicts = await page.evaluate(
    ([receipts, cluster]) =>
      receipts.map((receipt) => {
        const { verifyReceipt, ReceiptError } = globalThis.destiny;
        try {
          return verifyReceipt(receipt, cluster).height;
        } catch (error) {
          return error instanceof ReceiptError ? "refused" : error.stack;
        }
      }),
    [
      [deep, listed].flatMap((receipt) => [
        receipt,
        ...[["result"], ["proof", "height"]].map((p) => edited(receipt, p, altered)),
      ]),
      clusterJson,
    ],
  );
  assert.deepEqual(
    verdicts,
    [deep, listed].flatMap(({ proof }) => [proof.height, "refused", "refused"]),
  );
});
