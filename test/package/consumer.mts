// A user's program. It is compiled against the installed package, and never run.
import {
  connect,
  defineApp,
  DestinyError,
  KvClient,
  startReplica,
  verifyReceipt,
} from "destiny-bft";
import * as forApps from "destiny-bft/app";
import * as forClients from "destiny-bft/client";
import { testApp } from "destiny-bft/testing";
import { verifyReceipt as verifyPortably } from "destiny-bft/verify";

const app = defineApp({
  name: "echo",
  version: 1,
  execute(command, { store, client, height }) {
    store.put(`${client}/${height.toFixed()}`, command);
    return store.scan({ prefix: client }).entries[0]?.value ?? command;
  },
});
export const { result }: { result: Uint8Array } = await (await testApp(app)).submit("hello");
await (await startReplica({ dir: "replica-0", app })).close();

const client = await connect({ cluster: "cluster.json", key: "client.key" });
const kv = new KvClient(client);
const { revision, receipt } = await kv.put("colour", "green");
export const value: Uint8Array | undefined = (await kv.get("colour")).value;
export const count: bigint = (await kv.incr("visits", { signal: AbortSignal.timeout(1) })).value;
export const heights: number[] = [
  verifyReceipt(receipt, "c.json"),
  verifyPortably(receipt, {}),
].map(({ height }) => height);
try {
  await kv.txn({ compare: [{ key: "k", revision }], success: [{ op: "del", key: "k" }] });
} catch (error) {
  if (!(error instanceof DestinyError) || error.outcome === "unknown") throw error;
}

// The narrow entry points have the same types, and enough to wrap an application's calls.
declare const Greeting: forApps.MessageSchema<{ name: Uint8Array }>;
export const greeter: forApps.Application = forApps.defineApp({
  ...app,
  execute: (command) => forApps.decodeMessage(Greeting, command, 16)?.name ?? command,
});
export const sameStore: forClients.KvClient = kv;
const greeting = forApps.encodeMessage(Greeting, { name: forClients.toBytes("Ann", "name") });
const answer = await (await forClients.connect({ cluster: {}, key: {} })).submit(greeting);
export const greeted: { size: number } & forClients.Proved = forClients.withReceipt(
  { size: answer.result.length },
  () => answer.receipt,
);

// Only a client that asks for listed proofs has to reckon with their receipts.
export const released: forClients.Receipt = receipt;
export type Released = Awaited<ReturnType<typeof connect>>;
export const same: forClients.Client = client satisfies Released;
const lister = await connect({ cluster: {}, key: {}, proof: "listed" });
const either = (await new KvClient(lister).get("colour")).receipt;
export const signers: number[] =
  either.format === "destiny-listed-receipt" ? either.proof.signatures.map((s) => s.replica) : [];
// @ts-expect-error It may be a listed receipt.
export const assumed: forClients.Receipt = either;

// These fail to compile only if the types are real, and not `any`.
// @ts-expect-error A value is text or bytes.
await kv.put("k", 7);
// @ts-expect-error A put needs a value.
await kv.txn({ success: [{ op: "put", key: "k" }] });
// @ts-expect-error An application is synchronous.
defineApp({ name: "late", version: 1, execute: async (command) => command });
// @ts-expect-error A decoder needs its budget.
forApps.decodeMessage(Greeting, greeting);
// @ts-expect-error A client cannot start a replica.
void forClients.startReplica;
await client.close();
