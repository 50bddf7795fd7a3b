// The only file here that knows how a build is laid out. It must go on loading the release, from
// which the logs are recorded, as well as the checkout.
import { join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";

export const CHECKOUT = fileURLToPath(new URL("../..", import.meta.url));

/** What a replay needs of the build whose `dist` lies in `root`. */
export async function loadBuild(root) {
  const load = (path) => import(pathToFileURL(join(root, "dist", path)).href);
  const { parseCluster } = await load("cluster/cluster.js");
  const { DEFAULT_TUNING } = await load("core/config.js");
  const { runJob } = await load("core/crypto.js");
  const { usesSigner } = await load("core/protocols.js");
  const { ReplicaCore } = await load("core/replica.js");
  const { verifyEd25519 } = await load("crypto/ed25519.js");
  const { sha256 } = await load("crypto/sha256.js");
  const { kvApp } = await load("kv/app.js");
  const { decode } = await load("wire/codec.js");
  const { JournalRecord } = await load("wire/generated/journal.js");

  /** Starts replica `id` as after a restart, from the encoded records of its journal. */
  function restart({ id, cluster, app, ports, records }) {
    const { protocol, domain, rules, clients } = cluster;
    const replicas = cluster.replicas.length;
    const core = new ReplicaCore(
      { id, replicas, protocol, domain, rules, tuning: DEFAULT_TUNING, clients, app },
      { ...ports, signer: usesSigner(protocol) ? ports.signer : undefined },
    );
    for (const record of records) core.restore(decode(JournalRecord, record));
    core.start({ rejoin: false });
  }

  return { parseCluster, kvApp, sha256, verifyEd25519, runJob, restart };
}
