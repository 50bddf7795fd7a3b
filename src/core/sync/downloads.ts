import { HASH_BYTES, toKey } from "../../formats/bytes.js";
import type { ChainEntries, Payloads } from "../../formats/generated/peer.js";
import { KIB, PAYLOAD_BYTES_MAX } from "../../formats/limits.js";
import type { Env } from "../env.js";
import { Asker } from "./asker.js";
import { type Inflow, recentBytes } from "./inflow.js";
import { PAYLOADS_PER_QUERY } from "./limits.js";
import { link, type Needs, satisfies, type WantedEntries, type WantedPayload } from "./needs.js";
import type { Sources } from "./sources.js";
import type { SyncHost } from "./sync-host.js";

/** Taken for the size of a payload until one has been seen. */
const PAYLOAD_BYTES_GUESS = KIB;

export function expectedBytesOf({ fetchedBytes, sentBytes }: Inflow): number {
  return fetchedBytes ?? sentBytes ?? PAYLOAD_BYTES_GUESS;
}

/** Gets one instance the entries and payloads that its parts lack, each only once. */
export class Downloads {
  private readonly entries: Asker<WantedEntries>;
  private readonly payloads: Asker<WantedPayload>;

  constructor(
    private readonly env: Env<"clock" | "crypto">,
    private readonly sources: Sources,
    private readonly host: SyncHost,
    private readonly inflow: Inflow,
    private readonly needs: readonly Needs[],
  ) {
    const wake = (): void => host.changed();
    this.entries = new Asker(env, sources, {
      piecesPerQuery: 1,
      expectedBytes: ({ count }) => count * HASH_BYTES,
      send: (to, wanted) => {
        for (const { position, hash, count } of wanted)
          host.send(to, { $case: "entriesQuery", value: { position, hash, count } });
      },
      wake,
    });
    this.payloads = new Asker(env, sources, {
      piecesPerQuery: PAYLOADS_PER_QUERY,
      expectedBytes: () => expectedBytesOf(inflow),
      send: (to, wanted, bytesEnough) => {
        const positions = wanted.map(({ position }) => position);
        const digests = wanted.map(({ digest }) => digest);
        host.send(to, { $case: "payloadsQuery", value: { positions, digests, bytesEnough } });
      },
      wake,
    });
  }

  ask(entries: readonly WantedEntries[], payloads: readonly WantedPayload[]): void {
    this.entries.ask(distinct(entries));
    const last = payloads.reduce((highest, { position }) => Math.max(highest, position), 0);
    const ripe = this.host.leaderSends ? this.inflow.ripe(last) : Infinity;
    const due = payloads.filter(({ position, holder }) => position <= ripe || holder !== undefined);
    // The wait shortens as round trips become known.
    if (due.length < payloads.length) this.sources.waiting.add(this.payloads);
    this.payloads.ask(distinct(due));
  }

  onEntries(from: number, answer: ChainEntries): void {
    const entries = link(this.env.crypto.hash, answer);
    this.entries.onAnswer(from, (wanted) => {
      if (wanted.position !== answer.position) return undefined;
      return entries && satisfies(entries, wanted) ? wanted.count * HASH_BYTES : 0;
    });
    if (entries) for (const part of this.needs) part.onEntries(entries);
  }

  onPayloads(from: number, { payloads }: Payloads): void {
    const { env, inflow } = this;
    // A payload past the limit, once committed, might not fit the frames that pass it on.
    const oversized = payloads.some(({ length }) => length > PAYLOAD_BYTES_MAX);
    if (oversized || payloads.length > PAYLOADS_PER_QUERY) return env.reject(from, "payloads");
    const received = new Map(payloads.map((payload) => [toKey(env.crypto.hash(payload)), payload]));
    const sizes: number[] = [];
    this.payloads.onAnswer(from, ({ digest }) => {
      const size = payloads.length === 0 ? 0 : received.get(toKey(digest))?.length;
      if (size) sizes.push(size);
      return size;
    });
    if (sizes.length > 0) {
      const meanBytes = sizes.reduce((sum, size) => sum + size) / sizes.length;
      inflow.fetchedBytes = recentBytes(inflow.fetchedBytes, meanBytes);
    }
    for (const part of this.needs) part.onPayloads((digest) => received.get(toKey(digest)));
  }
}

function distinct<P extends { readonly key: string }>(pieces: readonly P[]): readonly P[] {
  return pieces.length < 2 ? pieces : [...new Map(pieces.map((p) => [p.key, p])).values()];
}
