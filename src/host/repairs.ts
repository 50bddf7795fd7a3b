import { join, sep } from "node:path";
import { StorageError } from "../files/errors.js";
import type { LoadedReplica } from "./directories/replica-dir.js";
import type { Log } from "./log.js";
import { withoutRemedy } from "./storage/errors.js";
import { logRulesOf } from "./storage/stores.js";

/** An index that is damaged again this soon lies on a disk that cannot be trusted. A guess. */
const REBUILD_REST_MS = 3_600_000;

/** Logs and counts the damage that a replica mends by itself, and bounds how often it starts again. */
export class Repairs {
  /** By the part of the data directory. */
  readonly found = { snapshots: 0, state: 0 };
  private rebuiltAtMs = -Infinity;

  constructor(
    private readonly replica: LoadedReplica,
    private readonly log: Log,
  ) {}

  noteChunk({ message, path }: StorageError): void {
    this.found.snapshots++;
    this.log.limited("warn", "snapshot damaged", "", { path, detail: message });
  }

  /** Throws what stops the replica, unless it should start again without its index. */
  allowRebuild(error: unknown): void {
    if (!this.isIndexDamage(error)) throw error;
    const { path, message: detail } = withoutRemedy(error);
    this.found.state++;
    if (performance.now() - this.rebuiltAtMs < REBUILD_REST_MS) {
      throw new Error(
        `${detail} The index was built again less than an hour ago, so the disk or the memory ` +
          `may be failing. Check both, then start the replica, which builds it once more.`,
        { cause: error },
      );
    }
    this.rebuiltAtMs = performance.now();
    this.log.write("warn", "index damaged", { path, detail });
  }

  /** In version 1 the same folder holds the rows themselves. */
  private isIndexDamage(error: unknown): error is StorageError {
    const { dataDir, cluster } = this.replica;
    if (!(error instanceof StorageError) || !logRulesOf(cluster.version, cluster.rules))
      return false;
    const state = join(dataDir, "state");
    const path = join(error.path);
    // If the folder itself has gone, a volume may not be mounted.
    if (path === state) return error.code === "damaged";
    return path.startsWith(state + sep) && (error.code === "damaged" || error.code === "missing");
  }
}
