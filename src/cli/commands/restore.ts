import { type Command, Option } from "commander";
import { loadCluster } from "../../files/json.js";
import { toHex } from "../../formats/bytes.js";
import type { Cluster } from "../../formats/cluster/cluster.js";
import { loadReplicaSettings } from "../../host/directories/replica-dir.js";
import { certificateIn, isSigned, openBackup, type Snapshot } from "../../host/storage/backup.js";
import { restoreGenesis, restoreReplica } from "../../host/storage/restore.js";
import { checkBackup, checkChunks } from "../../host/storage/snapshot-rows.js";
import { checkOrigin, openUncertified } from "../../host/storage/uncertified.js";
import { checkAdminRemains, seedingOf, warnOfKeys, warnOfRevisions } from "../carry-over.js";
import { UsageError } from "../exit.js";
import { examples } from "../flags.js";
import { MEMBERS_WORD } from "../members-word.js";
import { print, shellWord } from "../output.js";
import { interruptible } from "../signals.js";
import { describeBackup, issuerOf } from "./backup.js";

interface Flags {
  readonly dir?: string;
  readonly oldCluster?: string;
  readonly check?: string;
  readonly uncertified?: boolean;
}

/** A backup of this cluster. `word` is the line to print if nobody has signed it. */
function open(folder: string, cluster: Cluster, flags: Flags): { backup: Snapshot; word?: string } {
  const backup = openUncertified(folder);
  if (!backup) return { backup: openBackup(folder, issuerOf(cluster)) };
  if (!flags.uncertified) {
    throw new Error(
      `${folder} is one member's word, which no other replica has signed. ` +
        `Add --uncertified if the members agree to trust replica ${backup.replica}.`,
    );
  }
  checkOrigin(backup, cluster);
  return { backup, word: `${MEMBERS_WORD}: it comes from replica ${backup.replica}.` };
}

async function check(folder: string, clusterFile: string, flags: Flags): Promise<void> {
  const { backup, word } = open(folder, loadCluster(clusterFile), flags);
  const { applicationRows, progress } = await interruptible((signal) =>
    checkBackup(backup, signal),
  );
  print(
    `${word ? "Undamaged" : "Valid"}: ${describeBackup(backup)}`,
    `It holds ${applicationRows} application rows, with digest ${toHex(progress.digest)}.`,
  );
  if (word) print(word);
}

async function intoSameCluster(folder: string, dir: string): Promise<void> {
  const { id, cluster, dataDir } = loadReplicaSettings(dir);
  const newCluster = "To begin a new cluster from it, give --old-cluster the old cluster's file.";
  if (openUncertified(folder)) {
    throw new Error(
      `${folder} is one member's word, and never seeds a replica of the cluster that it came ` +
        `from: "destiny rejoin" rebuilds one of those. ${newCluster}`,
    );
  }
  if (!isSigned(certificateIn(folder), issuerOf(cluster))) {
    throw new Error(`The snapshot in ${folder} is not signed by this cluster. ${newCluster}`);
  }
  const backup = openBackup(folder, issuerOf(cluster));
  await interruptible(async (signal) => {
    const aside = await restoreReplica(backup, dataDir, signal);
    if (aside) print(`Moved the old data to ${aside}. Delete it once the replica is ready.`);
    print(
      `Restored ${describeBackup(backup)}`,
      `Replica ${id} will fetch the rest from its peers, and then vote again. Start it:`,
      `  destiny replica --dir ${shellWord(dir)}`,
    );
  });
}

async function intoNewCluster(
  folder: string,
  dir: string,
  oldFile: string,
  flags: Flags,
): Promise<void> {
  const { id, cluster, dataDir } = loadReplicaSettings(dir);
  const old = loadCluster(oldFile);
  if (old.fingerprint === cluster.fingerprint) {
    throw new Error(
      `Replica ${id} belongs to the cluster in ${oldFile}, which cannot start over: its keys have ` +
        "signed later blocks. Make a new cluster, or leave out --old-cluster to rejoin this one.",
    );
  }
  const { backup, word } = open(folder, old, flags);
  await interruptible(async (signal) => {
    await checkChunks(backup, signal);
    await checkAdminRemains(backup, cluster, signal);
    const seeding = { ...seedingOf(cluster), signal };
    const { digest, sequence } = await restoreGenesis(backup, dataDir, cluster.domain, seeding);
    print(`Restored ${describeBackup(backup)}`);
    if (word) print(word);
    print(
      `Replica ${id} starts with digest ${toHex(digest)}`,
      "Restore every replica of the new cluster to this same digest before any of them starts.",
    );
    warnOfRevisions(cluster, sequence);
    await warnOfKeys(backup, cluster, signal);
  });
}

async function run(folder: string, flags: Flags): Promise<void> {
  if (flags.check !== undefined) return check(folder, flags.check, flags);
  if (flags.dir === undefined) throw new UsageError("Give --dir to restore, or --check to check.");
  if (flags.oldCluster === undefined) return intoSameCluster(folder, flags.dir);
  return intoNewCluster(folder, flags.dir, flags.oldCluster, flags);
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
    .option("--uncertified", "accept a backup that is one member's word; for a new cluster only")
    .addOption(checkOnly.conflicts(["dir", "oldCluster"]))
    .action(run);
}
