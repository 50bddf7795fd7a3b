import { equalBytes, fromKey, HASH_BYTES, toKey } from "../../formats/bytes.js";
import type {
  Chunk,
  SnapshotCertificate,
  SnapshotManifest,
} from "../../formats/generated/snapshot.js";
import { KIB } from "../../formats/limits.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import { readManifest } from "../rules/manifest.js";
import { Asker, type Piece } from "../sync/asker.js";
import { recentBytes } from "../sync/inflow.js";
import type { Sources } from "../sync/sources.js";
import { send } from "./send.js";

/** Chunks asked for or being written. */
const WINDOW = 24;
/** Release 0.1 queues eight queries of a peer's, and one must be left for a probe. */
const QUERIES_PER_PEER = 7;
const MANIFEST_BYTES_GUESS = 4 * KIB;

/** Fetches the chunks of one certified snapshot that are not on the disk, the manifest first. */
export class Transfer {
  private readonly asker: Asker<Piece>;
  private manifest: SnapshotManifest | undefined;
  /** Hashes, as keys. */
  private readonly missing = new Set<string>();
  private writes = 0;
  private chunkBytes: number | undefined;
  /** Peers that have given a chunk, and when each last said that it lacks one. */
  private readonly givers = new Set<number>();
  private readonly lackedAt = new Map<number, number>();
  private readonly startedAt: number;
  private progressAt: number;
  private woken = false;
  private ended = false;

  constructor(
    private readonly env: Env<"clock" | "crypto" | "network" | "snapshots">,
    sources: Sources,
    readonly certificate: SnapshotCertificate,
    private readonly finished: (manifest: SnapshotManifest) => void,
  ) {
    this.startedAt = this.progressAt = env.ticks;
    this.asker = new Asker(env, sources, {
      piecesPerQuery: 1,
      queriesPerPeer: QUERIES_PER_PEER,
      expectedBytes: () => this.expectedBytes(),
      send: (to, pieces) => {
        for (const { key } of pieces) send(env, to, { $case: "chunkQuery", value: fromKey(key) });
      },
      wake: () => this.wake(),
    });
    const bytes = env.snapshots.readChunk(certificate.root);
    if (bytes) this.learn(bytes);
    else this.missing.add(toKey(certificate.root));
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
    this.ended = true;
  }

  receive(from: number, { hash, data }: Chunk): void {
    const { env } = this;
    if (hash.length !== HASH_BYTES) return;
    const key = toKey(hash);
    const right = data.length > 0 && equalBytes(env.crypto.hash(data), hash);
    if (!right && data.length > 0) env.reject(from, "chunk-hash");
    const bytes = right ? data.length : 0;
    const asked = this.asker.onAnswer(from, (piece) => (piece.key === key ? bytes : undefined));
    if (asked && right) this.givers.add(from);
    else if (asked) this.lackedAt.set(from, env.ticks);
    if (right && this.missing.has(key) && (asked || this.writes < WINDOW)) this.keep(hash, data);
    this.wake();
  }

  advance(): void {
    if (this.ended) return;
    if (this.manifest && this.missing.size + this.writes === 0) {
      this.ended = true;
      return this.finished(this.manifest);
    }
    const wanted: Piece[] = [];
    for (const key of this.missing) {
      if (wanted.length + this.writes >= WINDOW) break;
      wanted.push({ key });
    }
    this.asker.ask(wanted);
  }

  private wake(): void {
    if (this.woken || this.ended) return;
    this.woken = true;
    this.env.clock.after(0, () => {
      this.woken = false;
      this.advance();
    });
  }

  private expectedBytes(): number {
    const { manifest } = this;
    if (!manifest) return MANIFEST_BYTES_GUESS;
    return this.chunkBytes ?? manifest.bytes / manifest.chunks.length;
  }

  private keep(hash: Uint8Array, data: Uint8Array): void {
    this.progressAt = this.env.ticks;
    this.missing.delete(toKey(hash));
    if (this.manifest) this.chunkBytes = recentBytes(this.chunkBytes, data.length);
    else this.learn(data);
    this.writes++;
    this.env.snapshots.writeChunk(hash, data, () => {
      this.writes--;
      this.wake();
    });
  }

  private learn(manifestBytes: Uint8Array): void {
    this.manifest = readManifest(manifestBytes, this.certificate.height);
    for (const hash of this.manifest.chunks) {
      if (!this.env.snapshots.hasChunk(hash)) this.missing.add(toKey(hash));
    }
  }
}
