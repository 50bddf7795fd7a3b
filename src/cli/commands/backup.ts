import { lstatSync } from "node:fs";
import { dirname, join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import type { Command } from "commander";
import type { Proved } from "../../client/results.js";
import { blsVerifier } from "../../crypto/bls.js";
import { toHex } from "../../formats/bytes.js";
import type { Cluster } from "../../formats/cluster/cluster.js";
import type { AnyReceipt } from "../../formats/receipt.js";
import { loadReplicaSettings, type ReplicaSettings } from "../../host/directories/replica-dir.js";
import {
  createFolder,
  type Issuer,
  latestCertificate,
  type Snapshot,
} from "../../host/storage/backup.js";
import { copyLatest } from "../../host/storage/backup-copy.js";
import { readMarker } from "../../host/storage/data-directory.js";
import { checkDirectory, lookAt } from "../../host/storage/permissions.js";
import { writeUncertified } from "../../host/storage/uncertified.js";
import { UsageError } from "../exit.js";
import { type ClientFlags, clientFlags, examples } from "../flags.js";
import { describeShortfall, MEMBERS_WORD, withStoppedReplica } from "../members-word.js";
import { jsonLine, notify, print, printable } from "../output.js";
import { interruptible } from "../signals.js";
import { withClient } from "../with-client.js";

interface Flags extends ClientFlags {
  readonly from?: string;
  readonly existing?: boolean;
  readonly uncertified?: boolean;
  readonly app?: string;
}

const TIMEOUT_SECONDS = 600;
const REQUEST_SECONDS_MAX = 10;
const POLL_MS = 50;
const WAY_OUT =
  "If the other replicas are lost for good, --uncertified saves all that this one holds.";

export function issuerOf({ domain, groupKeys }: Cluster): Issuer {
  return { domain, verify: blsVerifier(groupKeys.execution) };
}

export function describeBackup({ root, manifest }: Snapshot): string {
  const { application, height, bytes } = manifest;
  const what = `application "${printable(application)}" at height ${height}`;
  return `${what}, ${bytes.toLocaleString("en-US")} bytes, root ${toHex(root)}`;
}

/** Has every replica take a snapshot, and waits until this one holds it, certified. */
async function takeSnapshot(flags: Flags, snapshots: string): Promise<void> {
  const deadlineMs = performance.now() + flags.timeout * 1000;
  const timeout = Math.min(flags.timeout, REQUEST_SECONDS_MAX);
  const ask = (): Promise<Proved<AnyReceipt>> =>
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

function checkTarget(folder: string): void {
  if (folder === "") throw new UsageError("The folder's name is empty.");
  const parent = dirname(folder);
  if (!lookAt(parent)?.isDirectory()) {
    throw new Error(`There is no folder ${parent} to hold the backup. Create it first.`);
  }
  checkDirectory(parent, "write");
  if (lstatSync(resolve(folder), { throwIfNoEntry: false })) {
    throw new Error(`${folder} exists already. Name a new folder.`);
  }
}

function sourceOf({ from, dir }: Flags): ReplicaSettings {
  const home = from ?? join(dir, "replica-0");
  if (from === undefined && !lookAt(join(home, "replica.json"))) {
    throw new Error(
      `There is no replica at ${home}. Give --from the directory of the replica on this machine.`,
    );
  }
  return loadReplicaSettings(home);
}

/** Puts the backup's chunks into an empty folder. */
type Fill = (partial: string, signal: AbortSignal) => Promise<Snapshot>;

async function certifiedFrom(replica: ReplicaSettings, flags: Flags): Promise<Fill> {
  readMarker(replica.dataDir);
  const snapshots = join(replica.dataDir, "snapshots");
  if (!flags.existing) {
    await takeSnapshot({ ...flags, cluster: flags.cluster ?? replica.clusterFile }, snapshots);
  } else if (!latestCertificate(snapshots)) {
    throw new Error(
      `Replica ${replica.id} holds no snapshot. Leave out --existing to take one. ${WAY_OUT}`,
    );
  }
  return (partial, signal) => copyLatest(snapshots, issuerOf(replica.cluster), partial, signal);
}

function uncertifiedFrom(replica: ReplicaSettings, { app }: Flags): Fill {
  return (partial, signal) =>
    withStoppedReplica({ ...replica, app }, signal, (source) => {
      const { application, shortfall, damage } = source;
      if (damage) throw new Error(`${damage.message} "destiny export" prints what can be read.`);
      if (shortfall) {
        const text = describeShortfall(shortfall, application);
        // Nothing that the user could do would bring back blocks that are left out for another cause.
        if (shortfall.cause === "no-code") throw new Error(text);
        notify(`warning: ${text}`);
      }
      return writeUncertified(source, replica, partial, signal);
    });
}

function report(backup: Snapshot, { json, existing, uncertified }: Flags): void {
  const { folder, manifest } = backup;
  const { height, bytes } = manifest;
  const root = toHex(backup.root);
  if (json) print(jsonLine({ folder, height, bytes, root, certified: !uncertified }));
  else {
    print(
      `Saved ${folder}: ${describeBackup(backup)}`,
      uncertified
        ? `${MEMBERS_WORD}. It can begin a new cluster, with "destiny restore --uncertified".`
        : "Keep the cluster file with it.",
    );
    if (existing && !uncertified) notify(`Later writes are not in it. ${WAY_OUT}`);
  }
}

async function run(folder: string, flags: Flags): Promise<void> {
  if (flags.app !== undefined && !flags.uncertified) {
    throw new UsageError("--app is for --uncertified. A certified backup needs no application.");
  }
  checkTarget(folder);
  const replica = sourceOf(flags);
  const fill = flags.uncertified
    ? uncertifiedFrom(replica, flags)
    : await certifiedFrom(replica, flags);
  await interruptible(async (signal) => {
    report(await createFolder(folder, (partial) => fill(partial, signal)), flags);
  });
}

export function define(command: Command): void {
  command
    .description(
      "Have the cluster certify a snapshot of its present state, and copy that from a replica on " +
        "this machine into a new folder. It needs an admin's key, except with --existing or " +
        "--uncertified.",
    )
    .argument("<folder>", "the folder to create")
    .option("--from <dir>", "the replica's directory (default: DIR/replica-0)")
    .option("--existing", "copy the replica's latest snapshot; the cluster may be down")
    .option("--uncertified", "save all that a stopped replica holds, as one member's word")
    .option("--app <module>", "with --uncertified, runs the blocks that are only in the log")
    .action(run);
  examples(
    clientFlags(command, TIMEOUT_SECONDS),
    "destiny backup monday",
    "destiny backup final --from .destiny/replica-1 --uncertified",
  );
}
