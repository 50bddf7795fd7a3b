/** A real replica's storage: the three ports over its data directory. */
import { randomBytes } from "node:crypto";
import { join } from "node:path";
import { sha256 as hash } from "../../crypto/sha256.js";
import { StorageError } from "../../files/errors.js";
import { toHex } from "../../formats/bytes.js";
import { KIB } from "../../formats/limits.js";
import { lockDataDirectory, type Marker, readMarker, writeMarker } from "./data-directory.js";
import { EventGate } from "./event-gate.js";
import { SALT_BYTES } from "./log/format.js";
import { DEFAULT_LOG_TUNING } from "./log/log.js";
import { NodeFileSystem } from "./node-file-system.js";
import { LevelBackend } from "./state/level-backend.js";
import { openStores, type Stores } from "./stores.js";

export interface StorageOptions {
  /** The replica's `data/`. */
  readonly directory: string;
  /** The cluster's fingerprint and the application's name. The first start records them. */
  readonly cluster: Uint8Array;
  readonly application: string;
  /** The cluster's rule. Log segments are sized to suit it. */
  readonly snapshotLogBytes?: number;
  /** The disk failed, or a callback threw. No callback runs afterwards: stop the replica. */
  readonly onFailure: (error: unknown) => void;
  /** A snapshot chunk was found damaged. Log it; the replica goes on, and fetches it again. */
  readonly onDamage: (error: StorageError) => void;
}

export interface Storage extends Stores {
  /** Given if the data was set aside for a rejoin. `recorded` clears the mark that says so. */
  readonly rejoin: { recorded(): void } | undefined;
  /**
   * Runs no callback and writes nothing from the moment of the call, so it is safe after a throw in
   * the middle of an event. What was not synced is lost, as in a crash. Releases the lock.
   */
  close(): Promise<void>;
}

const SEGMENT_BYTES_MIN = 64 * KIB;
const SEGMENTS_PER_SNAPSHOT = 4;

/** Locks and recovers a data directory. Rejects with a StorageError that says what to do. */
export async function openStorage(options: StorageOptions): Promise<Storage> {
  const { directory, application, onDamage } = options;
  const owner = { cluster: toHex(options.cluster), application };
  // Read before locking too: without the directory there may be nowhere to put the lock.
  readMarker(directory);
  const unlock = lockDataDirectory(directory);
  let onFailure = options.onFailure;
  const gate = new EventGate((error) => onFailure(error));
  const fs = new NodeFileSystem(gate);
  let backend: LevelBackend | undefined;
  let stores: Stores | undefined;

  let closing: Promise<void> | undefined;
  const close = async (): Promise<void> => {
    await gate.shut();
    try {
      await backend?.close();
      stores?.journal.close();
    } finally {
      fs.closeAll();
      unlock();
    }
  };

  try {
    const marker = readMarker(directory);
    checkOwner(directory, marker, owner);
    const create = marker.owner === undefined;
    const level = new LevelBackend({ fs, gate, directory: join(directory, "state") }, create);
    backend = level;
    const share = Math.ceil((options.snapshotLogBytes ?? Infinity) / SEGMENTS_PER_SNAPSHOT);
    const log = {
      segmentBytes: Math.min(Math.max(share, SEGMENT_BYTES_MIN), DEFAULT_LOG_TUNING.segmentBytes),
    };
    const createWith = create ? randomBytes(SALT_BYTES) : undefined;
    const { defer } = gate;
    stores = await new Promise<Stores>((resolve, reject) => {
      onFailure = reject;
      const parts = { fs, directory, backend: level, defer, hash, createWith, onDamage, log };
      level.open(() => openStores(parts, resolve));
    });
    onFailure = options.onFailure;
    if (create) writeMarker(directory, { ...marker, owner });

    const recorded = (): void => writeMarker(directory, { ...marker, owner, rejoin: false });
    return {
      ...stores,
      rejoin: marker.rejoin ? { recorded } : undefined,
      close: () => (closing ??= close()),
    };
  } catch (error) {
    await close();
    throw error;
  }
}

type Owner = NonNullable<Marker["owner"]>;

function checkOwner(directory: string, { owner }: Marker, ours: Owner): void {
  if (!owner) return;
  const refuse = (problem: string): never => {
    throw new StorageError("mismatch", directory, `${directory} ${problem}`);
  };
  if (owner.cluster !== ours.cluster) {
    refuse(
      `belongs to the cluster with fingerprint ${owner.cluster}, but the cluster file has ` +
        `${ours.cluster}. Put back the cluster file that this replica ran with.`,
    );
  }
  if (owner.application !== ours.application) {
    refuse(
      `holds the state of application "${owner.application}", not "${ours.application}". ` +
        "Start the replica with that application, or make a new cluster for this one.",
    );
  }
}
