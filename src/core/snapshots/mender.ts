import type { Chunk } from "../../formats/generated/snapshot.js";
import { MIB } from "../../formats/limits.js";
import type { Sources } from "../sync/sources.js";
import { ChunkFetch, type FetchEnv } from "./chunk-fetch.js";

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
    const lacking = env.snapshots.log?.lacking() ?? [];
    if (lacking.length === 0 && !this.fetch) return;
    const fetch = (this.fetch ??= new ChunkFetch(env, this.sources, {
      expectedBytes: () => MIB,
      onChunk: () => env.count("segment-mended"),
      onDone: () => (this.fetch = undefined),
    }));
    fetch.wantOnly(lacking);
    fetch.advance();
  }
}
