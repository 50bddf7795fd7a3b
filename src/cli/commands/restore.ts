import { type Command, Option } from "commander";
import { loadCluster } from "../../files/json.js";
import { equalBytes, toHex } from "../../formats/bytes.js";
import { loadReplicaSettings } from "../../host/directories/replica-dir.js";
import { checkBackup, openBackup } from "../../host/storage/backup.js";
import { restoreGenesis, restoreReplica } from "../../host/storage/restore.js";
import { UsageError } from "../exit.js";
import { examples } from "../flags.js";
import { print, shellWord } from "../output.js";
import { describeBackup, issuerOf } from "./backup.js";

interface Flags {
  readonly dir?: string;
  readonly oldCluster?: string;
  readonly check?: string;
}

function check(folder: string, clusterFile: string): void {
  const backup = openBackup(folder, issuerOf(loadCluster(clusterFile)));
  const { applicationRows, progress } = checkBackup(backup);
  print(
    `Valid: ${describeBackup(backup)}`,
    `It holds ${applicationRows} application rows, with digest ${toHex(progress.digest)}.`,
  );
}

function intoSameCluster(folder: string, dir: string): void {
  const { id, cluster, dataDir } = loadReplicaSettings(dir);
  const backup = openBackup(folder, issuerOf(cluster));
  const aside = restoreReplica(backup, dataDir);
  if (aside) print(`Moved the old data to ${aside}. Delete it once the replica is ready.`);
  print(
    `Restored ${describeBackup(backup)}`,
    `Replica ${id} will fetch the rest from its peers, and then vote again. Start it:`,
    `  destiny replica --dir ${shellWord(dir)}`,
  );
}

async function intoNewCluster(folder: string, dir: string, oldFile: string): Promise<void> {
  const { id, cluster, dataDir } = loadReplicaSettings(dir);
  const old = loadCluster(oldFile);
  if (equalBytes(old.domain.cluster, cluster.domain.cluster)) {
    throw new Error(
      `Replica ${id} belongs to the cluster in ${oldFile}, which cannot start over: its keys have ` +
        "signed later blocks. Make a new cluster, or leave out --old-cluster to rejoin this one.",
    );
  }
  const backup = openBackup(folder, issuerOf(old));
  const digest = await restoreGenesis(backup, dataDir, cluster.domain);
  print(
    `Restored ${describeBackup(backup)}`,
    `Replica ${id} starts with digest ${toHex(digest)}`,
    "Restore every replica of the new cluster to this same digest before any of them starts.",
  );
}

async function run(folder: string, flags: Flags): Promise<void> {
  if (flags.check !== undefined) return check(folder, flags.check);
  if (flags.dir === undefined) throw new UsageError("Give --dir to restore, or --check to check.");
  if (flags.oldCluster === undefined) return intoSameCluster(folder, flags.dir);
  return intoNewCluster(folder, flags.dir, flags.oldCluster);
}

export function define(command: Command): void {
  const checkOnly = new Option("--check <cluster-file>", "only check the backup, offline");
  examples(
    command,
    "destiny restore monday --check .destiny/cluster.json",
    "destiny restore monday --dir .destiny/replica-2",
    "destiny restore monday --dir new/replica-0 --old-cluster old/cluster.json",
  )
    .description(
      "Seed a stopped replica from a backup: to rejoin its own cluster or, after the loss of all " +
        "replicas, to begin a new one. Its keys and its signer are not touched.",
    )
    .argument("<folder>", 'made by "destiny backup"')
    .option("--dir <dir>", "the replica's directory, which holds replica.json")
    .option("--old-cluster <file>", "begin a new cluster; the backup comes from this one")
    .addOption(checkOnly.conflicts(["dir", "oldCluster"]))
    .action(run);
}
