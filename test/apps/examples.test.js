import assert from "node:assert/strict";
import { copyFileSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { testApp } from "destiny-bft/testing";
import { execute, fails, ROOT, run, scratch, startDev, succeeds } from "../support/cli.js";

const example = (path) => join(ROOT, "examples", path);
const node = (cwd, path, ...args) => execute([process.execPath, example(path), ...args], { cwd });

test("the ledger moves money only for its owner, and never loses any", async () => {
  const app = await testApp(example("ledger/app.js"));
  async function send(client, command, role = "writer") {
    const { result } = await app.submit(JSON.stringify(command), { client, role });
    return JSON.parse(new TextDecoder().decode(result)).balance;
  }
  const pay = (client, to, amount) => send(client, { op: "transfer", from: "ann", to, amount });
  for (const account of ["ann", "bo"]) await send(account, { op: "open", account });
  const mint = { op: "mint", account: "ann", amount: 100 };
  await assert.rejects(send("ann", mint), /only an admin/);
  await send("bank", mint, "admin");

  assert.equal(await pay("ann", "bo", 30), 70);
  assert.equal(await pay("ann", "ann", 70), 70);
  await assert.rejects(pay("bo", "bo", 1), /not your account/);
  await assert.rejects(pay("ann", "bo", 71), /ann has only 70/);
  await assert.rejects(pay("ann", "bo", -5), /above 0/);
  await assert.rejects(pay("ann", "nobody", 5), /no account nobody/);
  await assert.rejects(send("bo", { op: "open", account: "ann" }), /exists already/);
  await assert.rejects(app.submit("{"), /must be JSON/);
  const balance = (account) => send("auditor", { op: "balance", account }, "reader");
  assert.deepEqual([await balance("ann"), await balance("bo")], [70, 30]);
  await app.replay();
});

test("the notary keeps the first registration of a document", async () => {
  const app = await testApp(example("notary/app.js"));
  const first = await app.submit(new Uint8Array(32), { client: "ann" });
  assert.deepEqual(await app.submit(new Uint8Array(32), { client: "bo" }), first);
  await assert.rejects(app.submit("short"), /32 bytes/);
  await app.replay();
});

test("the ledger's demo runs on a real cluster", async (t) => {
  const cwd = scratch();
  const dev = await startDev(t, ["--dir", "bank", "--app", example("ledger/app.js")], { cwd });
  assert.match(dev.output, /runs ledger version 1/);
  const printed = await succeeds(node(cwd, "ledger/demo.js", "bank"));
  assert.match(printed, /Alice has 70 and Bob has 30[^]*overdraft is refused: \S+ has only 70/);
  for (const command of [["put", "k", "v"], ["list"]]) {
    const sent = run([...command, "--dir", "bank", "--timeout", "60"], { cwd });
    await fails(sent, 1, /it runs "ledger", not "kv".* The command did not run/);
  }
  assert.equal(await dev.ctrlC(), 0);
});

test("an auditor checks the notary's receipt with the cluster stopped", async (t) => {
  const cwd = scratch();
  const dev = await startDev(t, ["--dir", "notary", "--app", example("notary/app.js")], { cwd });
  writeFileSync(join(cwd, "deed"), "The field goes to Ann.");
  await succeeds(node(cwd, "notary/register.js", "notary", "deed"));
  assert.equal(await dev.ctrlC(), 0);

  const audit = (document) => node(cwd, "notary/audit.js", "notary/cluster.json", document);
  assert.match(await succeeds(audit("deed")), /^Genuine: first registered in block \d+/);
  writeFileSync(join(cwd, "forged"), "The field goes to Bo.");
  copyFileSync(join(cwd, "deed.receipt.json"), join(cwd, "forged.receipt.json"));
  await fails(audit("forged"), 1, /for another document/);
});

test("the application and the test in docs/applications.md run as printed", async () => {
  const page = readFileSync(join(ROOT, "docs/applications.md"), "utf8");
  const cwd = scratch();
  const files = [...page.matchAll(/```js\n\/\/ (\S+\.mjs)\n([^]*?)```/g)];
  assert.equal(files.length, 2);
  for (const [, name, source] of files) {
    const resolved = source.replace(/(?<=from ")destiny-bft[^"]*/g, (id) =>
      import.meta.resolve(id),
    );
    writeFileSync(join(cwd, name), resolved);
  }
  const env = { NODE_TEST_CONTEXT: undefined };
  assert.match(await succeeds(execute([process.execPath, files[1][1]], { cwd, env })), /pass 1/);
});
