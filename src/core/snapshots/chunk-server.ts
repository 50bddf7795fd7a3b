import { copyBytes, equalBytes, HASH_BYTES, NO_BYTES } from "../../formats/bytes.js";
import { KIB, MIB } from "../../formats/limits.js";
import type { Env } from "../env.js";
import { send } from "./send.js";

/** At the default timeout: 40 MiB/s for one peer, and 120 MiB/s for all. These are guesses. */
const PEER_BYTES_PER_TICK = 2 * MIB;
const BYTES_PER_TICK = 6 * MIB;
/** What a query costs at least, so that small or unknown chunks are not free. */
const QUERY_BYTES = 16 * KIB;
const QUERIES_PER_PEER_MAX = 8;

interface Account {
  readonly queries: Uint8Array[];
  spentBytes: number;
}

/** Serves chunks to peers in rotation, within a budget for each and one for all. */
export class ChunkServer {
  /** Whoever was served longest ago comes first. */
  private readonly accounts = new Map<number, Account>();
  private spentBytes = 0;

  constructor(
    private readonly env: Env<"network">,
    private readonly read: (peer: number, hash: Uint8Array) => Uint8Array | undefined,
  ) {}

  receive(from: number, hash: Uint8Array): void {
    if (hash.length !== HASH_BYTES) return this.env.reject(from, "chunk-query");
    const account = this.accounts.get(from) ?? { queries: [], spentBytes: 0 };
    this.accounts.set(from, account);
    if (account.queries.length === QUERIES_PER_PEER_MAX) return;
    if (account.queries.some((queued) => equalBytes(queued, hash))) return;
    account.queries.push(copyBytes(hash));
    this.serve();
  }

  tick(): void {
    this.spentBytes = Math.max(0, this.spentBytes - BYTES_PER_TICK);
    for (const [peer, account] of this.accounts) {
      account.spentBytes = Math.max(0, account.spentBytes - PEER_BYTES_PER_TICK);
      if (account.spentBytes === 0 && account.queries.length === 0) this.accounts.delete(peer);
    }
    this.serve();
  }

  private serve(): void {
    // A served peer moves to the end of the map, where this loop meets it again.
    for (const [peer, account] of this.accounts) {
      if (this.spentBytes >= BYTES_PER_TICK) return;
      const hash = account.spentBytes < PEER_BYTES_PER_TICK ? account.queries.shift() : undefined;
      if (!hash) continue;
      const data = this.read(peer, hash) ?? NO_BYTES;
      send(this.env, peer, { $case: "chunk", value: { hash, data } });
      const cost = Math.max(data.length, QUERY_BYTES);
      account.spentBytes += cost;
      this.spentBytes += cost;
      this.accounts.delete(peer);
      this.accounts.set(peer, account);
    }
  }
}
