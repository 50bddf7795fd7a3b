import type { Chunk } from "../../formats/generated/snapshot.js";
import type { LogContents } from "../rules/manifest.js";
import type { Sources } from "../sync/sources.js";
import { ChunkFetch, type FetchEnv } from "./chunk-fetch.js";

/** A query that is lost keeps its peer from all other fetches for as long as its answer could take. */
function meanSegmentBytes([engine, application]: LogContents): number {
  const count = engine.sealed.length + application.sealed.length;
  return (engine.sizes.sealedBytes + application.sizes.sealedBytes) / Math.max(1, count);
}

/**
 * Fetches again the segments of the state's log that are found missing or damaged. Peers that have
 * cleaned one away have a later snapshot, and a replica that waits in vain takes that.
 */
export class Mender {
  private fetch: ChunkFetch | undefined;

  constructor(
    private readonly env: FetchEnv,
    private readonly sources: Sources,
  ) {}

  receive(from: number, chunk: Chunk): void {
    this.fetch?.receive(from, chunk);
  }

  tick(): void {
    const { env } = this;
    const { log } = env.snapshots;
    const lacking = log?.lacking() ?? [];
    if (!log || (lacking.length === 0 && !this.fetch)) return;
    const fetch = (this.fetch ??= this.begin(meanSegmentBytes(log.contents())));
    fetch.wantOnly(lacking);
    fetch.advance();
  }

  private begin(segmentBytes: number): ChunkFetch {
    return new ChunkFetch(this.env, this.sources, {
      expectedBytes: () => segmentBytes,
      onChunk: () => this.env.count("segment-mended"),
      onDone: () => (this.fetch = undefined),
    });
  }
}
