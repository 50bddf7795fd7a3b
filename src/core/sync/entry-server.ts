import { defined } from "../../formats/assert.js";
import type { EntriesQuery, PayloadsQuery } from "../../formats/generated/peer.js";
import type { Chain } from "../chain.js";
import { ENTRIES_PER_QUERY, PAYLOADS_BYTES_ENOUGH, PAYLOADS_PER_QUERY } from "./fetcher.js";
import type { SyncHost } from "./sync-host.js";

/** What each peer may still cost this replica. */
export interface Budgets {
  /** Charges a peer for serving it. False once it has had its share for this tick. */
  spend(peer: number, bytes: number): boolean;
}

/** Answers peers that fetch one instance's entries. */
export class EntryServer {
  constructor(
    private readonly chain: Chain,
    private readonly host: SyncHost,
    private readonly budgets: Budgets,
  ) {}

  onEntriesQuery(to: number, query: EntriesQuery): void {
    const { chain } = this;
    const { position } = query;
    const count = Math.min(query.count, ENTRIES_PER_QUERY, position - chain.base);
    if (count <= 0 || !chain.holds(query) || !this.budgets.spend(to, 64 * count)) return;
    const first = position - count + 1;
    const digests = Array.from(
      { length: count },
      (_, i) => defined(chain.at(first + i), "a held entry").digest,
    );
    const previous = defined(chain.hashAt(first - 1), "a held hash");
    this.host.send(to, { $case: "entries", value: { position, previous, digests } });
  }

  onPayloadsQuery(to: number, { positions, digests }: PayloadsQuery): void {
    const payloads: Uint8Array[] = [];
    let bytes = 0;
    for (const [i, position] of positions.slice(0, PAYLOADS_PER_QUERY).entries()) {
      const digest = digests[i];
      if (!digest || bytes >= PAYLOADS_BYTES_ENOUGH || !this.budgets.spend(to, 256)) break;
      const payload = this.host.find(position, digest);
      if (!payload) continue;
      this.budgets.spend(to, payload.length);
      payloads.push(payload);
      bytes += payload.length;
    }
    if (payloads.length > 0) this.host.send(to, { $case: "payloads", value: { payloads } });
  }
}
