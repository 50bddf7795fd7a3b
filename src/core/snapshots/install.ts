import type { SnapshotManifest } from "../../formats/generated/snapshot.js";
import { MIB } from "../../formats/limits.js";
import { ChunkReader } from "../rules/chunks.js";
import { listsSegments, malformed } from "../rules/manifest.js";
import type { SnapshotStore, StagedState } from "../snapshot-store.js";

/** Each write becomes one table of the new state, and a scan keeps 64 of those in memory. */
const ROW_WRITE_BYTES = MIB;
/** Of segments only the places are written, and each write costs a sync. */
const SEGMENT_WRITE_BYTES = 4 * MIB;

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
export function install(
  { state, log }: Pick<SnapshotStore, "state" | "log">,
  job: Installation,
): void {
  const { manifest } = job;
  if (listsSegments(manifest) !== (log !== undefined)) throw malformed(manifest.height);
  if (log) {
    return log.stageSnapshot(manifest, (staged) =>
      fill(staged, job, SEGMENT_WRITE_BYTES, (chunks) => chunks),
    );
  }
  const reader = new ChunkReader();
  state.stage((staged) =>
    fill(staged, job, ROW_WRITE_BYTES, (chunks, isLast) => {
      const pages = chunks.map((chunk) => reader.read(chunk));
      if (pages.includes(undefined) || (isLast && !reader.complete))
        throw malformed(manifest.height);
      return pages.flatMap((rows) => rows ?? []);
    }),
  );
}

function fill<Piece>(
  staged: StagedState<Piece>,
  job: Installation,
  writeBytes: number,
  pieceOf: (chunks: Uint8Array[], isLast: boolean) => Piece,
): void {
  const hashes = job.manifest.chunks;
  let next = 0;
  const abort = (): void => staged.abort(() => job.done(false));
  const step = (): void => {
    if (!job.wanted()) return abort();
    if (next === hashes.length) {
      job.suspend();
      return staged.commit(() => job.done(true));
    }
    const chunks: Uint8Array[] = [];
    for (let bytes = 0; bytes < writeBytes && next < hashes.length; next++) {
      const chunk = job.read(hashes[next] as Uint8Array);
      if (!chunk) return abort();
      chunks.push(chunk);
      bytes += chunk.length;
    }
    staged.write(pieceOf(chunks, next === hashes.length), step);
  };
  step();
}
