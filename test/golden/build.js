// The only file here that knows how a build is laid out. It must go on loading the release, from
// which the logs are recorded, as well as the checkout.
import { join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";

export const CHECKOUT = fileURLToPath(new URL("../..", import.meta.url));

/** Each module's place in the release, and in the checkout. */
const MODULES = [
  ["cluster/cluster.js", "formats/cluster/cluster.js"],
  ["core/config.js", "core/config.js"],
  ["core/crypto.js", "crypto/contract.js"],
  ["core/protocols.js", "formats/protocols.js"],
  ["core/replica.js", "core/replica.js"],
  ["crypto/ed25519.js", "crypto/ed25519.js"],
  ["crypto/sha256.js", "crypto/sha256.js"],
  ["kv/app.js", "apps/kv/app.js"],
  ["wire/codec.js", "formats/codec.js"],
  ["wire/generated/journal.js", "formats/generated/journal.js"],
];

const STORAGE_MODULES = [
  ["cli/backup.js", "cli/commands/backup.js"],
  ["storage/backup.js", "host/storage/backup.js"],
  ["storage/data-directory.js", "host/storage/data-directory.js"],
  ["storage/restore.js", "host/storage/restore.js"],
  ["storage/storage.js", "host/storage/storage.js"],
];

/** What version 2 and a pool need besides, which the release lacks. */
const LATER_MODULES = [
  [undefined, "core/rules/jobs.js"],
  [undefined, "host/storage/state/logged-state.js"],
  [undefined, "host/storage/state/memory-backend.js"],
  [undefined, "host/storage/stores.js"],
];

async function exportsOf(root, modules) {
  const exported = {};
  for (const [released, present] of modules) {
    const path = join(root, "dist", root === CHECKOUT ? present : released);
    Object.assign(exported, await import(pathToFileURL(path).href));
  }
  return exported;
}

/** What a replay needs of the build whose `dist` lies in `root`. */
export async function loadBuild(root) {
  const exported = await exportsOf(root, MODULES);
  const { parseCluster, DEFAULT_TUNING, runJob, usesSigner, ReplicaCore } = exported;
  const { verifyEd25519, sha256, kvApp, decode, JournalRecord } = exported;

  /** Starts replica `id` as after a restart, from the encoded records of its journal. */
  function restart({ id, cluster, app, ports, records }) {
    const { version, protocol, domain, rules, clients } = cluster;
    const replicas = cluster.replicas.length;
    const core = new ReplicaCore(
      { version, id, replicas, protocol, domain, rules, tuning: DEFAULT_TUNING, clients, app },
      { ...ports, signer: usesSigner(protocol) ? ports.signer : undefined },
    );
    for (const record of records) core.restore(decode(JournalRecord, record));
    core.start({ rejoin: false });
  }

  const later = root === CHECKOUT ? await exportsOf(root, LATER_MODULES) : {};

  /** Opens an empty state of version 2, whose index is in memory. */
  function openLogged({ version, rules }, parts, done) {
    const { LoggedState, MemoryBackend, logRulesOf } = later;
    const backend = new MemoryBackend(parts.defer);
    const own = { rules: logRulesOf(version, rules), backend, hash: sha256, seed: 0 };
    LoggedState.open({ ...parts, ...own, indexDamage: (detail) => new Error(detail) }, done);
  }

  const loadStorage = () => exportsOf(root, STORAGE_MODULES);
  const jobs = { runJob, runBlockJob: later.runBlockJob };
  return { parseCluster, kvApp, sha256, verifyEd25519, ...jobs, restart, openLogged, loadStorage };
}
