import { defined } from "../../formats/assert.js";
import { HASH_BYTES, NO_BYTES } from "../../formats/bytes.js";
import type { EntriesQuery, PayloadsQuery } from "../../formats/generated/peer.js";
import type { Chain } from "../chain.js";
import type { Env } from "../env.js";
import {
  ANSWER_OVERHEAD_BYTES,
  ENTRIES_PER_QUERY,
  PAYLOADS_BYTES_ENOUGH,
  PAYLOADS_PER_QUERY,
} from "./limits.js";
import type { Service } from "./service.js";
import type { SyncHost } from "./sync-host.js";

/** Answers peers that fetch one instance's entries. It says so if it has nothing to give. */
export class EntryServer {
  constructor(
    private readonly env: Env,
    private readonly chain: Chain,
    private readonly host: Pick<SyncHost, "send" | "find">,
    private readonly service: Pick<Service, "submit">,
  ) {}

  onEntriesQuery(from: number, query: EntriesQuery): void {
    if (query.hash.length !== HASH_BYTES) return this.env.reject(from, "entries-query");
    this.service.submit(from, () => this.sendEntries(from, query));
  }

  onPayloadsQuery(from: number, query: PayloadsQuery): void {
    const positions = query.positions.slice(0, PAYLOADS_PER_QUERY);
    const digests = query.digests.slice(0, positions.length);
    if (digests.some(({ length }) => length !== HASH_BYTES))
      return this.env.reject(from, "payloads-query");
    // It may have to wait, and one buffer is far smaller than many.
    const joined = Buffer.concat(digests);
    const bytesEnough = Math.min(query.bytesEnough || Infinity, PAYLOADS_BYTES_ENOUGH);
    this.service.submit(from, (roomBytes) =>
      this.sendPayloads(from, positions, joined, Math.min(bytesEnough, roomBytes)),
    );
  }

  private sendEntries(to: number, query: EntriesQuery): number {
    const { chain } = this;
    const { position } = query;
    const held = chain.holds(query) ? position - chain.base : 0;
    const count = Math.min(query.count, ENTRIES_PER_QUERY, held);
    const first = position - count + 1;
    const digests = Array.from(
      { length: count },
      (_, i) => defined(chain.at(first + i), "a held entry").digest,
    );
    const previous = count > 0 ? defined(chain.hashAt(first - 1), "a held hash") : NO_BYTES;
    this.host.send(to, { $case: "entries", value: { position, previous, digests } });
    return ANSWER_OVERHEAD_BYTES + count * HASH_BYTES;
  }

  private sendPayloads(
    to: number,
    positions: number[],
    digests: Uint8Array,
    enough: number,
  ): number {
    const payloads: Uint8Array[] = [];
    let bytes = 0;
    for (const [i, position] of positions.entries()) {
      if (bytes >= enough) break;
      const payload = this.host.find(
        position,
        digests.subarray(i * HASH_BYTES, (i + 1) * HASH_BYTES),
      );
      if (!payload) continue;
      payloads.push(payload);
      bytes += payload.length;
    }
    this.host.send(to, { $case: "payloads", value: { payloads } });
    return ANSWER_OVERHEAD_BYTES + bytes;
  }
}
