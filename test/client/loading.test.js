// What a program that only calls a cluster loads, and whether it survives bundling and a sandbox.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { basename, join } from "node:path";
import { after, before, test } from "node:test";
import { runInNewContext } from "node:vm";
import { build } from "esbuild";
import { clientSigner } from "../../dist/crypto/client-signer.js";
import { ed25519Key } from "../../dist/crypto/ed25519.js";
import { execute, ROOT, scratch, succeeds } from "../support/cli.js";
import { startCluster } from "../support/cluster.js";

let cluster;
before(async () => (cluster = await startCluster()));
after(() => cluster.close());

test("the library and the client's commands load no native module but that for proofs", async () => {
  const moduleOf = (path) => JSON.stringify(new URL(`../../dist/${path}.js`, import.meta.url));
  const commands = ["get", "list", "txn", "verify", "status", "primary", "keygen", "access"];
  const program = `
    import { createRequire } from "node:module";
    const { connect } = await import("destiny-bft");
    const { createProgram } = await import(${moduleOf("cli/program")});
    await createProgram((name) => ${JSON.stringify(commands)}.includes(name));
    const client = await connect({ cluster: process.argv[1], key: process.argv[2] });
    await Promise.all([client.access.list(), client.status()]);
    await client.close();
    console.log(Object.keys(createRequire(import.meta.url).cache).join("\\n"));`;
  const node = [process.execPath, "--input-type=module", "--eval", program];
  const printed = await succeeds(
    execute([...node, cluster.clusterFile, cluster.clientKeyFile], { cwd: ROOT }),
  );
  const native = printed.split("\n").filter((path) => path.endsWith(".node"));
  assert.deepEqual(
    native.map((path) => basename(path).split(".")[0]),
    ["blst"],
  );
});

test("a client's signatures are libsodium's", () => {
  const [seed, message] = [randomBytes(32), randomBytes(100)];
  const [ours, theirs] = [clientSigner(seed), ed25519Key(seed)];
  assert.deepEqual([ours.publicKey, ours.sign(message)], [theirs.publicKey, theirs.sign(message)]);
});

const SERVICE = `
  import { connect, KvClient, verifyReceipt } from "destiny-bft/client";
  const [cluster, key] = process.argv.slice(2);
  connect({ cluster, key }).then(async (client) => {
    const { receipt } = await new KvClient(client).put("bundled", "yes");
    console.log(verifyReceipt(receipt, cluster).number);
    await client.close();
  });`;

function project() {
  const dir = scratch();
  mkdirSync(join(dir, "node_modules"));
  symlinkSync(ROOT, join(dir, "node_modules/destiny-bft"));
  writeFileSync(join(dir, "service.mjs"), SERVICE);
  return dir;
}

for (const [how, options] of [
  [
    "with the package left external",
    (dir) => ({ outfile: join(dir, "out.mjs"), format: "esm", external: ["destiny-bft"] }),
  ],
  [
    "whole, where nothing is installed",
    () => ({ outfile: join(scratch(), "out.cjs"), loader: { ".node": "copy" } }),
  ],
]) {
  test(`a service that is bundled ${how} calls a cluster`, async () => {
    const dir = project();
    const chosen = options(dir);
    await build({
      entryPoints: [join(dir, "service.mjs")],
      bundle: true,
      platform: "node",
      ...chosen,
    });
    const command = [process.execPath, chosen.outfile, cluster.clusterFile, cluster.clientKeyFile];
    assert.equal(await succeeds(execute(command)), "0\n");
  });
}

test("a failed lookup ends the connection though its error is of another realm, as under Jest", async () => {
  const error = runInNewContext('Object.assign(new Error("no such name"), { code: "ENOTFOUND" })');
  const ended = await new Promise((onClose) => {
    const replica = { id: 0, host: "replica.invalid", port: 1, key: Buffer.alloc(32) };
    cluster.dial(0, { replica, lookup: (_host, _options, done) => done(error), onClose });
  });
  assert.match(ended.message, /replica\.invalid/);
});
