import { existsSync } from "node:fs";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Command } from "commander";
import type { Proved } from "../../client/results.js";
import { blsVerifier } from "../../crypto/bls.js";
import { toHex } from "../../formats/bytes.js";
import type { Cluster } from "../../formats/cluster/cluster.js";
import { loadReplicaSettings } from "../../host/directories/replica-dir.js";
import {
  type Backup,
  type Issuer,
  latestCertificate,
  writeBackup,
} from "../../host/storage/backup.js";
import { readMarker } from "../../host/storage/data-directory.js";
import { type ClientFlags, clientFlags, examples } from "../flags.js";
import { jsonLine, print, printable } from "../output.js";
import { withClient } from "../with-client.js";

interface Flags extends ClientFlags {
  readonly from?: string;
  readonly existing?: boolean;
}

const TIMEOUT_SECONDS = 600;
const REQUEST_SECONDS_MAX = 10;
const POLL_MS = 50;

export function issuerOf({ domain, groupKeys }: Cluster): Issuer {
  return { domain, verify: blsVerifier(groupKeys.execution) };
}

export function describeBackup({ certificate, manifest }: Backup): string {
  const { application, height, bytes } = manifest;
  const what = `application "${printable(application)}" at height ${height}`;
  return `${what}, ${bytes.toLocaleString("en-US")} bytes, root ${toHex(certificate.root)}`;
}

/** Has every replica take a snapshot, and waits until this one holds it, certified. */
async function takeSnapshot(flags: Flags, snapshots: string): Promise<void> {
  const deadlineMs = performance.now() + flags.timeout * 1000;
  const timeout = Math.min(flags.timeout, REQUEST_SECONDS_MAX);
  const ask = (): Promise<Proved> =>
    withClient({ ...flags, timeout }, (client, options) => client.access.snapshot(options));
  const heldHeight = (): number => latestCertificate(snapshots)?.height ?? 0;
  let known = heldHeight();
  const { height } = (await ask()).receipt.proof;
  if (process.stderr.isTTY) process.stderr.write(`Waiting for the snapshot at ${height}...\n`);
  for (let held = heldHeight(); held < height; held = heldHeight()) {
    // A command that was sent twice is proved in a later block than the one that it ran in.
    if (held !== known) await ask();
    known = held;
    if (performance.now() > deadlineMs) {
      throw new Error(
        `No certified snapshot of height ${height} reached ${snapshots} in time. ` +
          'See "destiny status" for that replica, or allow a longer --timeout.',
      );
    }
    await sleep(POLL_MS);
  }
}

async function run(folder: string, flags: Flags): Promise<void> {
  if (existsSync(folder)) throw new Error(`${folder} exists already. Name a new folder.`);
  if (!existsSync(dirname(folder))) {
    throw new Error(`There is no folder ${dirname(folder)} to hold the backup. Create it first.`);
  }
  const replica = loadReplicaSettings(flags.from ?? join(flags.dir, "replica-0"));
  readMarker(replica.dataDir);
  const snapshots = join(replica.dataDir, "snapshots");
  if (!flags.existing) {
    await takeSnapshot({ ...flags, cluster: flags.cluster ?? replica.clusterFile }, snapshots);
  } else if (!latestCertificate(snapshots)) {
    throw new Error(`Replica ${replica.id} holds no snapshot. Leave out --existing to take one.`);
  }
  const backup = writeBackup(snapshots, issuerOf(replica.cluster), folder);
  const { height, bytes } = backup.manifest;
  if (flags.json) print(jsonLine({ folder, height, bytes, root: toHex(backup.certificate.root) }));
  else print(`Saved ${folder}: ${describeBackup(backup)}`, "Keep the cluster file with it.");
}

export function define(command: Command): void {
  command
    .description(
      "Have the cluster certify a snapshot of its present state, and copy that from a replica on " +
        "this machine into a new folder. It needs an admin's key, except with --existing.",
    )
    .argument("<folder>", "the folder to create")
    .option("--from <dir>", "the replica's directory (default: DIR/replica-0)")
    .option("--existing", "copy the replica's latest snapshot; the cluster may be down")
    .action(run);
  examples(clientFlags(command, TIMEOUT_SECONDS), "destiny backup monday");
}
