import { equalBytes, fromKey, HASH_BYTES, toKey } from "../../formats/bytes.js";
import type {
  Chunk,
  SnapshotCertificate,
  SnapshotManifest,
} from "../../formats/generated/snapshot.js";
import { type Env, TICKS_PER_TIMEOUT } from "../env.js";
import { readManifest } from "../rules/manifest.js";
import { send } from "./send.js";

/** Chunks asked for or being written, in all and from one peer. */
const WINDOW = 12;
const PEER_WINDOW_MAX = 4;
/** A peer's window grows while it answers this fast, so that a slow link is not flooded. */
const PROMPT_TICKS = TICKS_PER_TIMEOUT / 2;
const TIMEOUT_TICKS_MAX = 8 * TICKS_PER_TIMEOUT;
const STUCK_TICKS = 10 * TICKS_PER_TIMEOUT;

interface Peer {
  readonly id: number;
  window: number;
  asked: number;
  timeoutTicks: number;
  /** When it last said that it lacks a chunk. It is left alone for a timeout. */
  lackedAt: number;
}

/** Fetches the chunks of one certified snapshot that are not on the disk, the manifest first. */
export class Transfer {
  private manifest: SnapshotManifest | undefined;
  /** Hashes, as keys. A chunk that is still wanted is in exactly one of these. */
  private readonly unasked = new Set<string>();
  private readonly asked = new Map<string, { peer: Peer; at: number }>();
  private writes = 0;
  /** A peer that lets us down goes to the end, and a liar goes for good. */
  private peers: Peer[];
  private progressAt: number;
  private ended = false;

  constructor(
    private readonly env: Env<"crypto" | "network" | "snapshots">,
    readonly certificate: SnapshotCertificate,
    firstPeer: number,
    private readonly finished: (manifest: SnapshotManifest) => void,
  ) {
    this.progressAt = env.ticks;
    this.peers = Array.from({ length: env.replicas }, (_, i) => (firstPeer + i) % env.replicas)
      .filter((id) => id !== env.id)
      .map((id) => ({
        id,
        window: 1,
        asked: 0,
        timeoutTicks: TICKS_PER_TIMEOUT,
        lackedAt: -Infinity,
      }));
    const bytes = env.snapshots.readChunk(certificate.root);
    if (bytes) this.learn(bytes);
    else this.unasked.add(toKey(certificate.root));
  }

  /** Nothing has come for long, or every peer has said that it lacks what is wanted. */
  get stuck(): boolean {
    const idleTicks = this.env.ticks - this.progressAt;
    if (idleTicks < TICKS_PER_TIMEOUT) return false;
    const useless = ({ id, lackedAt }: Peer): boolean =>
      lackedAt >= this.progressAt || !this.env.heard(id);
    return idleTicks >= STUCK_TICKS || this.peers.every(useless);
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
    const peer = this.peers.find(({ id }) => id === from);
    if (!peer || hash.length !== HASH_BYTES) return;
    const key = toKey(hash);
    const query = this.asked.get(key);
    // An answer that came too late is still good.
    if (!query && !(this.unasked.has(key) && this.writes < WINDOW)) return;

    if (data.length === 0) {
      if (query?.peer !== peer) return;
      peer.lackedAt = env.ticks;
      this.giveUp(key, peer);
    } else if (!equalBytes(env.crypto.hash(data), hash)) {
      env.reject(from, "chunk-hash");
      for (const [wanted, owed] of this.asked) if (owed.peer === peer) this.giveUp(wanted, peer);
      this.peers = this.peers.filter((other) => other !== peer);
    } else {
      this.unasked.delete(key);
      this.asked.delete(key);
      if (query) query.peer.asked--;
      if (query?.peer === peer) this.pace(peer, env.ticks - query.at);
      this.keep(hash, data);
    }
    this.advance();
  }

  tick(): void {
    for (const [key, { peer, at }] of this.asked) {
      if (this.env.ticks - at < peer.timeoutTicks) continue;
      peer.timeoutTicks = Math.min(2 * peer.timeoutTicks, TIMEOUT_TICKS_MAX);
      this.giveUp(key, peer);
    }
    this.advance();
  }

  private pace(peer: Peer, tookTicks: number): void {
    const prompt = tookTicks < PROMPT_TICKS;
    peer.window = Math.max(1, Math.min(peer.window + (prompt ? 1 : -1), PEER_WINDOW_MAX));
    if (prompt) peer.timeoutTicks = TICKS_PER_TIMEOUT;
  }

  private giveUp(key: string, peer: Peer): void {
    this.asked.delete(key);
    this.unasked.add(key);
    peer.asked--;
    peer.window = 1;
    this.peers = [...this.peers.filter((other) => other !== peer), peer];
  }

  private keep(hash: Uint8Array, data: Uint8Array): void {
    this.progressAt = this.env.ticks;
    if (!this.manifest) this.learn(data);
    this.writes++;
    this.env.snapshots.writeChunk(hash, data, () => {
      this.writes--;
      this.advance();
    });
  }

  private learn(manifestBytes: Uint8Array): void {
    this.manifest = readManifest(manifestBytes, this.certificate.height);
    for (const hash of this.manifest.chunks) {
      if (!this.env.snapshots.hasChunk(hash)) this.unasked.add(toKey(hash));
    }
  }

  private advance(): void {
    const { env } = this;
    if (this.ended) return;
    if (this.manifest && this.unasked.size + this.asked.size + this.writes === 0) {
      this.ended = true;
      return this.finished(this.manifest);
    }
    for (const peer of this.peers) {
      if (!env.heard(peer.id) || env.ticks - peer.lackedAt < TICKS_PER_TIMEOUT) continue;
      for (const key of this.unasked) {
        if (peer.asked >= peer.window || this.asked.size + this.writes >= WINDOW) break;
        this.unasked.delete(key);
        this.asked.set(key, { peer, at: env.ticks });
        peer.asked++;
        send(env, peer.id, { $case: "chunkQuery", value: fromKey(key) });
      }
    }
  }
}
