/** The two ways to use a backup. Neither touches a signer. */
import { join } from "node:path";
import { restoredDigest } from "../../core/rules/digest.js";
import { APPLICATION_PREFIX, PROGRESS_ROW } from "../../core/rules/rows.js";
import type { StagedState } from "../../core/snapshot-store.js";
import { sha256 } from "../../crypto/sha256.js";
import { StorageError } from "../../files/errors.js";
import { encode } from "../../formats/codec.js";
import { ProgressRow } from "../../formats/generated/state.js";
import type { Domain } from "../../formats/signed-bytes.js";
import { type Backup, checkBackup, copySnapshot, rowsOf } from "./backup.js";
import { prepareRejoin } from "./data-directory.js";
import { openStorage } from "./storage.js";

/**
 * A rejoin that begins from the backup: the replica installs it as it would a fetched snapshot.
 * Gives the path of the data that was set aside, if any.
 */
export function restoreReplica(backup: Backup, directory: string): string | undefined {
  checkBackup(backup);
  return prepareRejoin(directory, () => copySnapshot(backup, join(directory, "snapshots")));
}

/**
 * Makes the backup's application rows the state at height 0 of a replica of a new cluster. Gives
 * the starting digest. It covers the backup's root, so replicas that were seeded differently
 * diverge at the first block.
 */
export async function restoreGenesis(
  backup: Backup,
  directory: string,
  domain: Domain,
): Promise<Uint8Array> {
  const { sequence } = checkBackup(backup).progress;
  const digest = restoredDigest(sha256, domain, backup.certificate.root);
  const progress = encode(ProgressRow, { height: 0, digest, sequence, logBytes: 0 });

  let fail: (error: unknown) => void = () => undefined;
  const step = <T = void>(begin: (done: (value: T) => void) => void): Promise<T> =>
    new Promise((resolve, reject) => {
      fail = reject;
      begin(resolve);
    });
  const storage = await openStorage({
    directory,
    cluster: domain.cluster,
    application: backup.manifest.application,
    onFailure: (error) => fail(error),
    onDamage: (error) => fail(error),
  });
  try {
    if (storage.journal.end() > 0 || storage.snapshots.certificates().length > 0) {
      const message =
        `${directory} has been in use, so its starting state cannot be changed. Restore into a ` +
        'replica that has never started, or run "destiny rejoin" on this one first.';
      throw new StorageError("mismatch", directory, message);
    }
    const staged = await step<StagedState>((done) => storage.state.stage(done));
    for (const rows of rowsOf(backup)) {
      const kept = rows.filter(([key]) => key.startsWith(APPLICATION_PREFIX));
      await step((done) => staged.write(kept, done));
    }
    await step((done) => staged.write([[PROGRESS_ROW, progress]], done));
    await step((done) => staged.commit(done));
    return digest;
  } finally {
    await storage.close();
  }
}
