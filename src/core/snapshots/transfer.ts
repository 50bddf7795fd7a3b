import { defined } from "../../formats/assert.js";
import type {
  Chunk,
  SnapshotCertificate,
  SnapshotManifest,
} from "../../formats/generated/snapshot.js";
import { KIB } from "../../formats/limits.js";
import { TICKS_PER_TIMEOUT } from "../env.js";
import { readManifest } from "../rules/manifest.js";
import { recentBytes } from "../sync/inflow.js";
import type { Sources } from "../sync/sources.js";
import { ChunkFetch, type FetchEnv } from "./chunk-fetch.js";

const MANIFEST_BYTES_GUESS = 4 * KIB;

/** Fetches the chunks of one certified snapshot that are not on the disk, the manifest first. */
export class Transfer {
  private readonly fetch: ChunkFetch;
  private manifest: SnapshotManifest | undefined;
  private chunkBytes: number | undefined;
  /** Peers that have given a chunk, and when each last said that it lacks one. */
  private readonly givers = new Set<number>();
  private readonly lackedAt = new Map<number, number>();
  private readonly startedAt: number;
  private progressAt: number;

  constructor(
    private readonly env: FetchEnv,
    sources: Sources,
    readonly certificate: SnapshotCertificate,
    finished: (manifest: SnapshotManifest) => void,
  ) {
    this.startedAt = this.progressAt = env.ticks;
    this.fetch = new ChunkFetch(env, sources, {
      expectedBytes: () => this.expectedBytes(),
      onAnswer: (from, had) => (had ? this.givers.add(from) : this.lackedAt.set(from, env.ticks)),
      onChunk: (data) => this.onChunk(data),
      onDone: () => finished(defined(this.manifest, "the manifest of a whole snapshot")),
    });
    const bytes = env.snapshots.readChunk(certificate.root);
    if (bytes) this.learn(bytes);
    else this.fetch.wantOnly([certificate.root]);
  }

  get ageTicks(): number {
    return this.env.ticks - this.startedAt;
  }

  /** Nothing has come for a timeout, and every peer has said that it lacks what is wanted. */
  get hopeless(): boolean {
    const { env, progressAt } = this;
    if (env.ticks - progressAt < TICKS_PER_TIMEOUT) return false;
    for (let peer = 0; peer < env.replicas; peer++) {
      if (peer !== env.id && env.heard(peer) && (this.lackedAt.get(peer) ?? -1) < progressAt)
        return false;
    }
    return true;
  }

  /** Whether this peer lacks the snapshot, and those that serve it could all be liars. */
  isDoubtedBy(peer: number): boolean {
    const serving = [...this.givers].filter((id) => !this.lackedAt.has(id) && this.env.heard(id));
    return this.lackedAt.has(peer) && serving.length <= this.env.faults;
  }

  /** Undefined until the manifest has come: any chunk on the disk may turn out to be needed. */
  liveChunks(): Uint8Array[] | undefined {
    return this.manifest && [this.certificate.root, ...this.manifest.chunks];
  }

  abandon(): void {
    this.fetch.abandon();
  }

  receive(from: number, chunk: Chunk): void {
    this.fetch.receive(from, chunk);
  }

  advance(): void {
    this.fetch.advance();
  }

  private expectedBytes(): number {
    const { manifest } = this;
    if (!manifest) return MANIFEST_BYTES_GUESS;
    return this.chunkBytes ?? manifest.bytes / manifest.chunks.length;
  }

  private onChunk(data: Uint8Array): void {
    this.progressAt = this.env.ticks;
    if (this.manifest) this.chunkBytes = recentBytes(this.chunkBytes, data.length);
    else this.learn(data);
  }

  private learn(manifestBytes: Uint8Array): void {
    this.manifest = readManifest(manifestBytes, this.certificate.height);
    this.fetch.wantOnly(this.manifest.chunks.filter((hash) => !this.env.snapshots.hasChunk(hash)));
  }
}
