import { equalBytes, fromKey, HASH_BYTES, toKey } from "../../formats/bytes.js";
import type { Chunk } from "../../formats/generated/snapshot.js";
import type { Env } from "../env.js";
import { Asker, type Piece } from "../sync/asker.js";
import type { Sources } from "../sync/sources.js";
import { send } from "./send.js";

/** Chunks asked for or being written. */
const WINDOW = 24;
/** Release 0.1 queues eight queries of a peer's, and one must be left for a probe. */
const QUERIES_PER_PEER = 7;

export type FetchEnv = Env<"clock" | "crypto" | "network" | "snapshots">;

export interface FetchListener {
  expectedBytes(): number;
  /** A peer has answered a query, with the chunk or without. */
  onAnswer?(from: number, had: boolean): void;
  /** A chunk that was wanted has come, and is about to be written. */
  onChunk(data: Uint8Array): void;
  /** All that was wanted is on the disk. */
  onDone(): void;
}

/** Fetches chunks by their hashes, and writes them to the disk. */
export class ChunkFetch {
  private readonly asker: Asker<Piece>;
  /** Hashes, as keys. */
  private missing = new Set<string>();
  private readonly writing = new Set<string>();
  private woken = false;
  private ended = false;

  constructor(
    private readonly env: FetchEnv,
    sources: Sources,
    private readonly listener: FetchListener,
  ) {
    this.asker = new Asker(env, sources, {
      piecesPerQuery: 1,
      queriesPerPeer: QUERIES_PER_PEER,
      expectedBytes: () => listener.expectedBytes(),
      send: (to, pieces) => {
        for (const { key } of pieces) send(env, to, { $case: "chunkQuery", value: fromKey(key) });
      },
      wake: () => this.wake(),
    });
  }

  /** In place of those that were wanted before. */
  wantOnly(hashes: readonly Uint8Array[]): void {
    this.missing = new Set(hashes.map(toKey).filter((key) => !this.writing.has(key)));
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
    if (asked) this.listener.onAnswer?.(from, right);
    if (right && this.missing.has(key) && (asked || this.writing.size < WINDOW))
      this.keep(hash, data);
    this.wake();
  }

  advance(): void {
    if (this.ended) return;
    if (this.missing.size + this.writing.size === 0) {
      this.ended = true;
      return this.listener.onDone();
    }
    const wanted: Piece[] = [];
    for (const key of this.missing) {
      if (wanted.length + this.writing.size >= WINDOW) break;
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

  private keep(hash: Uint8Array, data: Uint8Array): void {
    const key = toKey(hash);
    this.missing.delete(key);
    this.writing.add(key);
    this.listener.onChunk(data);
    this.env.snapshots.writeChunk(hash, data, () => {
      this.writing.delete(key);
      this.wake();
    });
  }
}
