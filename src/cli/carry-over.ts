/** What a new cluster takes over from the old one besides its rows: revisions and revoked keys. */
import { equalBytes, toHex } from "../formats/bytes.js";
import type { Cluster } from "../formats/cluster/cluster.js";
import type { Snapshot } from "../host/storage/backup.js";
import { type KnownKey, keysOf, type Seeding } from "../host/storage/restore.js";
import { logRulesOf } from "../host/storage/stores.js";
import { counted } from "./members-word.js";
import { notify, printable } from "./output.js";

/**
 * No cluster runs a million commands a second, so its count stays behind the clock in microseconds.
 * A cluster file's time lies before the year 2200, which keeps that a safe integer.
 */
export function seedingOf({ version, created, rules }: Cluster): Seeding {
  if (version === 1) return {};
  const sequenceMin = created ? Date.parse(created) * 1000 : undefined;
  return { keepsRevoked: true, sequenceMin, logRules: logRulesOf(version, rules) };
}

function isListed({ clients }: Cluster, { key }: KnownKey): boolean {
  return clients.some((client) => equalBytes(client.key, key));
}

function describeKey({ key, name }: KnownKey): string {
  return `${toHex(key)} (${printable(name)})`;
}

export async function checkAdminRemains(
  backup: Snapshot,
  cluster: Cluster,
  signal: AbortSignal,
): Promise<void> {
  if (!seedingOf(cluster).keepsRevoked) return;
  const admins = cluster.clients.filter(({ role }) => role === "admin");
  const revoked: KnownKey[] = [];
  for await (const known of keysOf(backup, signal)) {
    if (known.revoked && isListed({ ...cluster, clients: admins }, known)) revoked.push(known);
  }
  if (revoked.length === 0 || revoked.length < admins.length) return;
  throw new Error(
    "The old cluster revoked every admin's key that the new cluster file lists, and a revoked " +
      `key stays revoked: ${revoked.map(describeKey).join(", ")}. Make the new cluster with new keys.`,
  );
}

export function warnOfRevisions(cluster: Cluster, sequence: number): void {
  const { sequenceMin } = seedingOf(cluster);
  if (sequence === sequenceMin) return;
  let cause = "The new cluster file was made before the old cluster's last writes";
  if (cluster.version === 1) cause = "The new cluster has version 1";
  else if (sequenceMin === undefined) cause = 'The new cluster file has no "created"';
  notify(
    `warning: ${cause}, so revisions go on from ${sequence}, and repeat any that the old cluster ` +
      "gave after the backup. A compare-and-swap on such a revision can succeed wrongly. Have " +
      'clients forget their revisions, or restore into a cluster that "destiny init" or a ' +
      "ceremony makes now.",
  );
}

export async function warnOfKeys(
  backup: Snapshot,
  cluster: Cluster,
  signal: AbortSignal,
): Promise<void> {
  const { keepsRevoked } = seedingOf(cluster);
  let revoked = 0;
  for await (const known of keysOf(backup, signal)) {
    const listed = isListed(cluster, known);
    const warn = (text: string): void => notify(`warning: Key ${describeKey(known)} ${text}`);
    if (!known.revoked) {
      if (listed) warn("is in both clusters. If it was revoked after the backup, revoke it again.");
      continue;
    }
    revoked++;
    if (keepsRevoked) {
      if (listed) warn("is in the new cluster file, but was revoked, and stays revoked.");
    } else if (listed) warn("was revoked, and the new cluster file admits it. Revoke it again.");
    else warn('was revoked. Version 1 forgets that, and "destiny access add" would admit it.');
  }
  if (keepsRevoked && revoked > 0) notify(`Carried over ${counted(revoked, "revoked key")}.`);
  notify("Admit each client again, but for any key that was shut out after the backup.");
}
