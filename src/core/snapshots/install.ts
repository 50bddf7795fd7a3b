import type { SnapshotManifest } from "../../formats/generated/snapshot.js";
import { MIB } from "../../formats/limits.js";
import { ChunkReader } from "../rules/chunks.js";
import { malformed } from "../rules/manifest.js";
import type { Row } from "../rules/rows.js";
import type { WholeState } from "../snapshot-store.js";

/** Each write becomes one table of the new state, and a scan keeps 64 of those in memory. */
const WRITE_BYTES = MIB;

export interface Installation {
  readonly manifest: SnapshotManifest;
  /** Undefined gives up the installation. */
  read(hash: Uint8Array): Uint8Array | undefined;
  /** Asked before each step. */
  wanted(): boolean;
  /** The state is about to be replaced. */
  suspend(): void;
  done(installed: boolean): void;
}

/**
 * Fills a second state from a snapshot's chunks, then switches to it in one step. Until then the
 * old state is whole and in use, so a crash needs no repair: the next start begins again.
 */
export function install(state: WholeState, job: Installation): void {
  const { chunks, height } = job.manifest;
  const reader = new ChunkReader();
  let next = 0;
  state.stage((staged) => {
    const abort = (): void => staged.abort(() => job.done(false));
    const step = (): void => {
      if (!job.wanted()) return abort();
      if (next === chunks.length) {
        if (!reader.complete) throw malformed(height);
        job.suspend();
        return staged.commit(() => job.done(true));
      }
      const pages: Row[][] = [];
      for (let bytes = 0; bytes < WRITE_BYTES && next < chunks.length; next++) {
        const chunk = job.read(chunks[next] as Uint8Array);
        if (!chunk) return abort();
        const rows = reader.read(chunk);
        if (!rows) throw malformed(height);
        pages.push(rows);
        bytes += chunk.length;
      }
      staged.write(pages.flat(), step);
    };
    step();
  });
}
