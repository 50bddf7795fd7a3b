// A receipt's bytes read as one command, and say nothing of when it ran.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { after, before, test } from "node:test";
import { KvClient, verifyReceipt } from "destiny-bft";
import { Links } from "../../dist/client/links.js";
import { proofChecker } from "../../dist/client/proofs.js";
import { Requests } from "../../dist/client/requests.js";
import { resultOf } from "../../dist/client/results.js";
import { loadClientKey } from "../../dist/files/client-key.js";
import { Target } from "../../dist/formats/generated/client.js";
import { checkReply } from "../../dist/formats/proved-reply.js";
import { createCredentials } from "../../dist/net/client-link.js";
import { message } from "../golden/bytes.js";
import { ODD_ACCESS_COMMANDS, ODD_COMMANDS } from "../golden/scenarios/encodings.js";
import { fails, run, succeeds } from "../support/cli.js";
import { startCluster } from "../support/cluster.js";
import { until } from "../support/net.js";

const GET = message({ 2: message({ 1: "licence" }) });
const clusters = {};

before(async () => {
  for (const version of [1, 2]) clusters[version] = await startCluster(undefined, { version });
});
after(() => Promise.all(Object.values(clusters).map((cluster) => cluster.close())));

/** Numbers commands in a session that acknowledges nothing. Gives a function that asks for receipts. */
function bareRequest(t, { cluster, clientKeyFile }, commands, target = Target.TARGET_APPLICATION) {
  const [key, checker, replies] = [loadClientKey(clientKeyFile), proofChecker(cluster), []];
  const links = new Links(cluster, createCredentials(key.seed), {
    onOpen() {},
    onClose() {},
    onMessage: (_, { body }) => body.$case === "reply" && replies.push(body.value),
  });
  t.after(() => links.close());
  const name = { key: key.publicKey, nonce: randomBytes(16), openedAt: 0 };
  const requests = new Requests({ hash: checker.hash, sign: key.sign }, cluster.domain, name, 0);
  const flight = requests.add(commands.map((command) => ({ command, target })));
  return async () => {
    replies.length = 0;
    const answer = await until("a reply comes", () => {
      if (replies.length > 0) return replies[0];
      links.send(0, { body: { $case: "submit", value: { request: requests.signed(flight) } } });
    });
    const reply = checkReply(checker, cluster.domain, flight.header, flight.commands, answer);
    return reply.results.map((result, index) => {
      const failed = reply.failed.has(index);
      return resultOf(cluster.domain, { result, failed, reply, index }).receipt;
    });
  };
}

function verify({ clusterFile }, receipt, ...flags) {
  const input = typeof receipt === "string" ? receipt : JSON.stringify(receipt);
  return run(["verify", "-", "--cluster", clusterFile, ...flags], { input });
}

for (const [what, odd, target] of [
  ["a command of the store", ODD_COMMANDS, Target.TARGET_APPLICATION],
  ["an access command", ODD_ACCESS_COMMANDS, Target.TARGET_ACCESS],
]) {
  test(`${what} in another encoding runs under version 1 only, and verify flags it`, async (t) => {
    const [ran, refused] = await Promise.all(
      [1, 2].map((version) => bareRequest(t, clusters[version], Object.values(odd), target)()),
    );
    for (const [i, name] of Object.keys(odd).entries()) {
      assert.deepEqual([ran[i].failed, refused[i].failed], [false, true], name);
      assert.match(`${Buffer.from(refused[i].result, "hex")}`, /canonical encoding/, name);
    }
    assert.match(await succeeds(verify(clusters[1], ran[0])), /WARNING: .* not in its canonical/);
    const { stdout, stderr } = await verify(clusters[1], ran[0], "--json");
    assert.equal(JSON.parse(stdout).reading.canonical, false);
    assert.match(stderr, /WARNING/);
  });
}

test("a put of an empty value is taken as the first release wrote it, and not flagged", async () => {
  const client = await clusters[2].connect();
  const { receipt } = await client.submit(Buffer.from("0a050a016b1200", "hex"));
  const { stdout, stderr } = await verify(clusters[2], receipt, "--json");
  assert.deepEqual([JSON.parse(stdout).reading.canonical, stderr], [true, ""]);
  assert.equal((await new KvClient(client).put("k", "")).receipt.command, "0a030a016b");
});

test("a receipt's file with a field twice, or in another case, is refused", async () => {
  const { receipt } = await (await clusters[2].connect()).submit(GET);
  const text = JSON.stringify(receipt);
  await fails(verify(clusters[2], `{"res\\u0075lt":"00",${text.slice(1)}`), 1, /given twice/);
  for (const changed of [
    { ...receipt, Result: "00" },
    { ...receipt, proof: { ...receipt.proof, HEIGHT: 1 } },
    { ...receipt, command: receipt.command.toUpperCase() },
  ]) {
    assert.throws(() => verifyReceipt(changed, clusters[2].clusterFile), { name: "ReceiptError" });
  }
});

test("an old result that is proved again keeps its session and number, and no height is its own", async (t) => {
  const cluster = clusters[2];
  const proved = (receipt) => verifyReceipt(receipt, cluster.clusterFile);
  const ask = bareRequest(t, cluster, [GET, GET]);
  const first = (await ask()).map(proved);
  const kv = new KvClient(await cluster.connect());
  const earlier = proved((await kv.get("licence")).receipt);
  const write = proved((await kv.put("licence", "withdrawn")).receipt);
  const receipts = await until("the result is proved after the write", async () => {
    const again = await ask();
    return again[0].proof.height > write.height && again;
  });

  const execution = ({ session, number }) => [session, number];
  const { session } = first[0];
  assert.deepEqual(first.map(execution), [
    [session, 0],
    [session, 1],
  ]);
  assert.deepEqual(receipts.map(proved).map(execution), first.map(execution));
  assert.deepEqual(execution(write), [earlier.session, 1]);
  assert.notEqual(write.session, session);

  const printed = await succeeds(verify(cluster, receipts[1]));
  assert.match(printed, /^Proved +in block \d+\. The command may have run in any earlier block$/m);
  assert.match(printed, new RegExp(`^Session +${session}\nNumber +1$`, "m"));
  assert.doesNotMatch(printed, /Height|WARNING/);
});
