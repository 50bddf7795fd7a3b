import { defined } from "../../formats/assert.js";
import { equalBytes } from "../../formats/bytes.js";
import type { Vote } from "../../formats/generated/hybster.js";
import type { EntriesQuery, PayloadsQuery } from "../../formats/generated/peer.js";
import { PAYLOAD_BYTES_MAX } from "../../formats/limits.js";
import { Chain } from "../chain.js";
import type { Env } from "../env.js";
import {
  Fetcher,
  ENTRIES_PER_QUERY,
  PAYLOADS_BYTES_ENOUGH,
  PAYLOADS_PER_QUERY,
} from "../sync/fetcher.js";
import type {
  Instance,
  InstanceBody,
  InstanceContext,
  InstanceType,
  RecordBody,
  StableCheckpoints,
} from "./instance.js";

/** What a handle needs from the replica around it. */
export interface HandleHost {
  readonly type: InstanceType;
  readonly checkpoints: StableCheckpoints;
  leader(instance: number, view: number): number;
  mayVote(handle: InstanceHandle, position: number, payload: Uint8Array): boolean;
  changed(handle: InstanceHandle): void;
  noteSigned(from: number, instance: number, vote: Vote): void;
  /** Charges a peer for serving it. False once it has had its share for this tick. */
  spend(peer: number, bytes: number): boolean;
}

/** An instance together with its chain, and the fetching and serving of that chain's entries. */
export class InstanceHandle implements InstanceContext {
  readonly chain: Chain;
  readonly fetcher: Fetcher;
  readonly instance: Instance;

  constructor(
    readonly env: Env,
    readonly id: number,
    private readonly host: HandleHost,
  ) {
    this.chain = new Chain(env, id, () => this.changed());
    this.fetcher = new Fetcher(env, this.chain, this);
    this.instance = host.type.create(this);
  }

  get checkpoints(): StableCheckpoints {
    return this.host.checkpoints;
  }

  /** The leader of the present view. */
  get presentLeader(): number {
    return this.leader(this.instance.view);
  }

  leader(view: number): number {
    return this.host.leader(this.id, view);
  }

  mayVote(position: number, payload: Uint8Array): boolean {
    return this.host.mayVote(this, position, payload);
  }

  changed(): void {
    this.host.changed(this);
  }

  send(to: number, body: InstanceBody): void {
    this.env.network.send(to, { body: { $case: "instance", value: { instance: this.id, body } } });
  }

  broadcast(body: InstanceBody): void {
    this.env.network.broadcast({ body: { $case: "instance", value: { instance: this.id, body } } });
  }

  persist(body: RecordBody): void {
    this.env.journal.append({ instance: this.id, body });
  }

  noteSigned(from: number, vote: Vote): void {
    this.host.noteSigned(from, this.id, vote);
  }

  find(position: number, digest: Uint8Array): Uint8Array | undefined {
    const entry = this.chain.at(position);
    if (entry && equalBytes(entry.digest, digest)) return this.chain.read(entry);
    return this.instance.find(position, digest);
  }

  propose(payload: Uint8Array): void {
    this.instance.propose(payload);
    const position = this.instance.tip;
    this.env.observe({ kind: "proposed", instance: this.id, position, bytes: payload.length });
    this.changed();
  }

  restore(body: RecordBody): void {
    if (body.$case === "entry") this.chain.applyEntry(body.value);
    else if (body.$case === "mark") this.chain.applyMark(body.value);
    else this.instance.restore(body);
  }

  receive(from: number, body: InstanceBody): void {
    if (body.$case === "entriesQuery") return this.serveEntries(from, body.value);
    if (body.$case === "payloadsQuery") return this.servePayloads(from, body.value);
    if (body.$case === "entries") this.fetcher.onEntries(from, body.value);
    if (body.$case === "payloads") {
      const { payloads } = body.value;
      // A payload past the limit, once committed, might not fit the frames that pass it on.
      const oversized = payloads.some(({ length }) => length > PAYLOAD_BYTES_MAX);
      if (oversized || payloads.length > PAYLOADS_PER_QUERY)
        return this.env.reject(from, "payloads");
      this.fetcher.onPayloads(body.value, payloads.map(this.env.crypto.hash));
    }
    this.instance.receive(from, body);
    this.changed();
  }

  private serveEntries(to: number, query: EntriesQuery): void {
    const { chain } = this;
    const { position } = query;
    const count = Math.min(query.count, ENTRIES_PER_QUERY, position - chain.base);
    if (count <= 0 || !chain.holds(query) || !this.host.spend(to, 64 * count)) return;
    const first = position - count + 1;
    const digests = Array.from(
      { length: count },
      (_, i) => defined(chain.at(first + i), "a held entry").digest,
    );
    const previous = defined(chain.hashAt(first - 1), "a held hash");
    this.send(to, { $case: "entries", value: { position, previous, digests } });
  }

  private servePayloads(to: number, { positions, digests }: PayloadsQuery): void {
    const payloads: Uint8Array[] = [];
    let bytes = 0;
    for (const [i, position] of positions.slice(0, PAYLOADS_PER_QUERY).entries()) {
      const digest = digests[i];
      if (!digest || bytes >= PAYLOADS_BYTES_ENOUGH || !this.host.spend(to, 256)) break;
      const payload = this.find(position, digest);
      if (!payload) continue;
      this.host.spend(to, payload.length);
      payloads.push(payload);
      bytes += payload.length;
    }
    if (payloads.length > 0) this.send(to, { $case: "payloads", value: { payloads } });
  }
}
