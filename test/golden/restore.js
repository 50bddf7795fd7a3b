// The state with which a restore seeds a new cluster. No log holds it, and every later digest
// follows from it.
import { cpSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { hex } from "./bytes.js";

const fixture = (path) => fileURLToPath(new URL(`../fixtures/${path}`, import.meta.url));
const clusterOf = (build, name) =>
  build.parseCluster(JSON.parse(readFileSync(fixture(`v1/${name}/cluster.json`), "utf8")));

/** The name of this check among those of the logs. */
export const RESTORE = "restore";
export const RESTORED_ROWS = fixture("golden/v1-restored-rows.txt");

/** Restores one stored cluster's backup into another. Gives each row, as key and value. */
export async function restoredRows(build) {
  const storage = await build.loadStorage();
  const dir = mkdtempSync(join(tmpdir(), "destiny-golden-"));
  try {
    const [folder, directory] = [join(dir, "backup"), join(dir, "data")];
    cpSync(fixture("v1/destiny/backup"), folder, { recursive: true });
    const backup = storage.openBackup(folder, storage.issuerOf(clusterOf(build, "destiny")));
    const { domain } = clusterOf(build, "dqpbft");
    storage.createDataDirectory(directory);
    await storage.restoreGenesis(backup, directory, domain);

    const { application } = backup.manifest;
    const fail = (error) => {
      throw error;
    };
    const options = { directory, cluster: domain.cluster, application };
    const { state, close } = await storage.openStorage({
      ...options,
      onFailure: fail,
      onDamage: fail,
    });
    const all = { start: "", end: "\xff", rowsMax: 1000, bytesMax: Infinity };
    const rows = await new Promise((resolve) => state.scan(all, resolve)).finally(close);
    return rows
      .map(([key, value]) => `${hex(Buffer.from(key, "latin1"))} ${hex(value)}\n`)
      .join("");
  } finally {
    rmSync(dir, { recursive: true, force: true });
  }
}

export async function verifyRestore(build) {
  const [found, expected] = [await restoredRows(build), readFileSync(RESTORED_ROWS, "utf8")];
  if (found === expected) return;
  throw new Error(`A restore differs. The release gave\n${expected}and this build\n${found}`);
}
