// Makes a transfer on a running ledger:
//   destiny dev --dir bank --app examples/ledger/app.js
//   node examples/ledger/demo.js bank
import { join } from "node:path";
import { CommandFailedError, connect, verifyReceipt } from "destiny-bft/client";

const [dir = ".destiny"] = process.argv.slice(2);
const cluster = join(dir, "cluster.json");
const client = await connect({ cluster, key: join(dir, "client.key") });

async function send(command) {
  const { result, receipt } = await client.submit(JSON.stringify(command));
  return { ...JSON.parse(new TextDecoder().decode(result)), receipt };
}

// Reading the clock is fine here. It is only the application that must not.
const [alice, bob] = ["alice", "bob"].map((name) => `${name}-${Date.now()}`);

// Calls run in the order they are made, so none has to wait for the one before.
const [, , , paid] = await Promise.all([
  send({ op: "open", account: alice }),
  send({ op: "open", account: bob }),
  send({ op: "mint", account: alice, amount: 100 }),
  send({ op: "transfer", from: alice, to: bob, amount: 30 }),
]);
const { balance } = await send({ op: "balance", account: bob });
console.log(`Alice has ${paid.balance} and Bob has ${balance}.`);
console.log(`The transfer is proved in block ${verifyReceipt(paid.receipt, cluster).height}.`);

try {
  await send({ op: "transfer", from: alice, to: bob, amount: 500 });
} catch (error) {
  if (!(error instanceof CommandFailedError)) throw error;
  console.log(`An overdraft is refused: ${error.message}.`);
}
await client.close();
