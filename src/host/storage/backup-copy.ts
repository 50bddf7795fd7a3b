/** Copies a certified snapshot, also from a replica that goes on deleting chunks. */
import fs from "node:fs";
import { join } from "node:path";
import { setImmediate as nextTurn } from "node:timers/promises";
import { syncDirectory } from "../../files/directory-sync.js";
import { attempt } from "../../files/errors.js";
import { equalBytes } from "../../formats/bytes.js";
import {
  type Backup,
  type Issuer,
  latestCertificate,
  openBackup,
  readChunk,
  writeInto,
} from "./backup.js";
import { encodeIndex, INDEX_NAME } from "./index-file.js";
import { hasCode, lookAt } from "./permissions.js";
import { chunkName, SNAPSHOT_FORMAT } from "./snapshot-files.js";

/** About 16 GiB of segments. The replica must clean so much more than is copied to spoil a try. */
const HELD_MAX = 16_384;
/** If the system allows fewer descriptors, these are left for everything else. */
const SPARE_DESCRIPTORS = 16;
const COPY_TRIES_MAX = 20;

/** Holds the next chunks open. A file that is open can be read after it has been deleted. */
class HeldChunks {
  /** Those of `hashes` from `next` on. A file that cannot be opened has none. */
  private readonly descriptors: (number | undefined)[] = [];
  private next = 0;
  private heldMax = HELD_MAX;

  constructor(
    private readonly folder: string,
    private readonly hashes: readonly Uint8Array[],
  ) {}

  /** Gives each chunk in turn. */
  take(hash: Uint8Array): Uint8Array {
    this.holdMore();
    const fd = this.descriptors.shift();
    this.next++;
    try {
      return readChunk(this.folder, hash, fd);
    } finally {
      if (fd !== undefined) fs.closeSync(fd);
    }
  }

  /** Lets go of all but the first `count`. */
  release(count = 0): void {
    for (const fd of this.descriptors.splice(count)) if (fd !== undefined) fs.closeSync(fd);
  }

  private holdMore(): void {
    const { descriptors, hashes } = this;
    while (descriptors.length < Math.min(this.heldMax, hashes.length - this.next)) {
      const hash = hashes[this.next + descriptors.length] as Uint8Array;
      const path = join(this.folder, chunkName(hash));
      try {
        descriptors.push(lookAt(path)?.isFile() ? fs.openSync(path, "r") : undefined);
      } catch (error) {
        // What else is wrong with the file shows when its turn comes.
        if (!hasCode(error, "EMFILE", "ENFILE")) descriptors.push(undefined);
        else this.release((this.heldMax = Math.max(0, descriptors.length - SPARE_DESCRIPTORS)));
      }
    }
  }
}

/** In the order in which a replica deletes them: the root and the last tail, then oldest first. */
function chunksOf({ root, manifest: { chunks } }: Backup): Map<string, Uint8Array> {
  return new Map([root, ...chunks.slice(-1), ...chunks].map((hash) => [chunkName(hash), hash]));
}

/**
 * Copies into an existing folder, which has the chunks named in `copied` from earlier tries. The index
 * comes last, so half a copy holds no snapshot.
 */
export async function copySnapshot(
  backup: Backup,
  target: string,
  signal?: AbortSignal,
  copied = new Set<string>(),
): Promise<void> {
  const chunks = chunksOf(backup);
  const wanted = [...chunks].flatMap(([name, hash]) => (copied.has(name) ? [] : [hash]));
  const held = new HeldChunks(backup.folder, wanted);
  try {
    for (const hash of wanted) {
      writeInto(target, chunkName(hash), held.take(hash));
      copied.add(chunkName(hash));
      await nextTurn();
      signal?.throwIfAborted();
    }
  } finally {
    held.release();
  }
  for (const name of copied) {
    if (!chunks.has(name)) attempt("remove", target, () => fs.rmSync(join(target, name)));
  }
  syncDirectory(target);
  const index = { certificates: [backup.certificate] };
  writeInto(target, INDEX_NAME, encodeIndex(SNAPSHOT_FORMAT, index));
  syncDirectory(target);
}

/** Copies the latest snapshot of a replica, which may be running, into an existing folder. */
export async function copyLatest(
  snapshots: string,
  issuer: Issuer,
  target: string,
  signal?: AbortSignal,
): Promise<Backup> {
  const copied = new Set<string>();
  for (let tries = 1; ; tries++) {
    const { root } = latestCertificate(snapshots) ?? {};
    try {
      const backup = openBackup(snapshots, issuer);
      await copySnapshot(backup, target, signal, copied);
      return backup;
    } catch (error) {
      // The replica deletes a snapshot's chunks once it has a later one, which shares most of them.
      const replaced = root && !equalBytes(root, latestCertificate(snapshots)?.root);
      if (!replaced || signal?.aborted || tries === COPY_TRIES_MAX) throw error;
    }
  }
}
