// Writes one sample of every stored format into a folder, with throwaway keys.
//
//     node scripts/make-fixtures.js test/fixtures/v2 [PROTOCOL...]
//
// The samples of a released version are never made again: they are what later code must still read.
import fs from "node:fs";
import { join } from "node:path";
import { dealShares, finishCeremony, joinCeremony } from "../dist/cli/ceremony/steps.js";
import { Verdict } from "../dist/formats/generated/handshake.js";
import { replicasMin } from "../dist/formats/protocols.js";
import { initCluster } from "../dist/host/directories/init.js";
import { loadReplica } from "../dist/host/directories/replica-dir.js";
import { connect, kvApp, KvClient, startReplica } from "../dist/index.js";
import { greetingFrame, helloOf } from "../dist/net/handshake.js";
import { CounterFile } from "../dist/trusted/counter-file.js";
import { destiny } from "../test/support/cluster.js";
import { freePorts, until } from "../test/support/net.js";

/** Between them these write every kind of log record, and both forms of certificate. */
const PROTOCOLS = ["destiny", "linear-hybster", "dqpbft", "sbft"];
/** Locks, and LevelDB's diary. */
const LITTER = /(^|\/)(data\.lock|lock|LOCK|LOG|LOG\.old)$/;

const [root, ...chosen] = process.argv.slice(2);
if (!root || fs.existsSync(root)) throw new Error("Name a folder that does not exist yet.");
fs.mkdirSync(root, { recursive: true });

const saveJson = (name, json) =>
  fs.writeFileSync(join(root, name), `${JSON.stringify(json, undefined, 2)}\n`);

async function run(...args) {
  const { code, stderr } = await destiny(...args);
  if (code !== 0) throw new Error(stderr);
}

/** Starts these replicas, and lends `use` a store. */
async function withReplicas({ clusterFile, clientKeyFile }, dirs, use) {
  const replicas = await Promise.all(dirs.map((dir) => startReplica({ dir, logLevel: "error" })));
  const client = await connect({ cluster: clusterFile, key: clientKeyFile, timeoutMs: 120_000 });
  await use(new KvClient(client), client);
  await client.close();
  await Promise.all(replicas.map((replica) => replica.close()));
}

/** Takes out the megabyte of room that a signer writes ahead. */
async function shrinkCounters(dir) {
  const { signerDir, cluster, id } = loadReplica(dir);
  const owner = cluster.replicas[id].signerKey;
  if (owner) await (await CounterFile.open({ dir: signerDir, owner, blankSectors: 2 })).close();
}

/** A snapshot, then a restart without the first leader, so the logs end in a later view. */
async function makeCluster(protocol) {
  const dir = join(root, protocol);
  const basePort = await freePorts(2 * replicasMin(protocol));
  const listedVotesMax = protocol === "linear-hybster" ? 0 : 4;
  // Segments of 4 KiB, so that some are sealed.
  const rules = { checkpointInterval: 4, listedVotesMax, snapshotLogBytes: 256 * 1024 };
  const files = await initCluster({ dir, protocol, basePort, rules });
  await withReplicas(files, files.replicaDirs, async (kv, client) => {
    const { receipt } = await kv.put("colour", "green");
    await kv.put("long", "0123456789".repeat(500));
    await kv.put("deleted", "soon");
    for (let i = 0; i < 4; i++) await kv.incr("visits");
    await client.access.add({ key: "11".repeat(32), name: "auditor", role: "reader" });
    await run("backup", join(dir, "backup"), "--dir", dir);
    saveJson(`${protocol}/receipt.json`, receipt);
    await until("all are level", async () => {
      const { replicas } = await client.status();
      return new Set(replicas.map(({ height }) => height)).size === 1;
    });
  });
  const [state, earlier] = [join(files.replicaDirs[1], "data/state"), join(dir, "earlier")];
  await (await startReplica({ dir: files.replicaDirs[1], logLevel: "error" })).close();
  fs.cpSync(state, earlier, { recursive: true });
  await withReplicas(files, files.replicaDirs.slice(1), async (kv) => {
    await kv.del("deleted");
    await kv.incr("visits");
  });
  // As a kill leaves it, with the state behind the log.
  fs.rmSync(state, { recursive: true });
  fs.renameSync(earlier, state);
  for (const replicaDir of files.replicaDirs) await shrinkCounters(replicaDir);
  const terms = { fingerprint: files.cluster.domain.cluster, protocol, app: kvApp };
  const greeting = greetingFrame(helloOf(terms, 1, new Uint8Array(8)), Verdict.VERDICT_ACCEPTED, 7);
  fs.writeFileSync(join(dir, "greeting.bin"), greeting);
}

/** Every member has dealt, and one is kept that has yet to finish. */
function makeCeremony() {
  const exchange = join(root, "ceremony/exchange");
  const members = ["a", "b", "c"].map((name) => {
    const [dir, address] = [join(root, "ceremony", name), `${name}.example:7400`];
    return { name, dir, address, exchange, protocol: "destiny", replicas: 3 };
  });
  members.forEach(joinCeremony);
  members.forEach(dealShares);
  fs.copyFileSync(finishCeremony(members[1]).clusterFile, join(root, "ceremony/cluster.json"));
  for (const { dir } of members.slice(1)) fs.rmSync(dir, { recursive: true });
}

for (const protocol of chosen.length > 0 ? chosen : PROTOCOLS) await makeCluster(protocol);
makeCeremony();
for (const name of fs.readdirSync(root, { recursive: true })) {
  if (LITTER.test(name)) fs.rmSync(join(root, name));
}
