import { equalBytes } from "../../formats/bytes.js";
import type { Vote } from "../../formats/generated/hybster.js";
import { PAYLOAD_BYTES_MAX } from "../../formats/limits.js";
import { Chain } from "../chain.js";
import type { Env } from "../env.js";
import { type Budgets, EntryServer } from "../sync/entry-server.js";
import { Fetcher, PAYLOADS_PER_QUERY } from "../sync/fetcher.js";
import type { InstanceBody } from "../sync/sync-host.js";
import type {
  Instance,
  InstanceContext,
  InstanceEnv,
  InstanceHandle,
  InstanceType,
  RecordBody,
  StableCheckpoints,
  VotingPolicy,
} from "./instance.js";

/** What an instance needs from the replica around it. */
export interface InstanceHost {
  readonly type: InstanceType;
  readonly checkpoints: StableCheckpoints;
  readonly peers: Budgets & {
    noteSigned(from: number, instance: number, vote: Vote): void;
    relayTo(instance: number): number[];
  };
  /** Instances that have work to do. */
  readonly changed: Set<HostedInstance>;
  leader(instance: number, view: number): number;
}

/**
 * An instance together with its chain, and the fetching and serving of that chain's entries. The
 * instance sees it as its context, and the rest of the core as a handle.
 */
export class HostedInstance implements InstanceContext, InstanceHandle {
  readonly chain: Chain;
  readonly fetcher: Fetcher;
  readonly instance: Instance;
  private readonly server: EntryServer;

  constructor(
    readonly env: InstanceEnv & Env<"journal" | "network" | "persistThen">,
    readonly id: number,
    private readonly host: InstanceHost,
  ) {
    this.chain = new Chain(env, id, () => this.changed());
    this.fetcher = new Fetcher(env, this.chain, this);
    this.server = new EntryServer(this.chain, this, host.peers);
    this.instance = host.type.create(this);
  }

  get checkpoints(): StableCheckpoints {
    return this.host.checkpoints;
  }

  get presentLeader(): number {
    return this.leader(this.instance.view);
  }

  leader(view: number): number {
    return this.host.leader(this.id, view);
  }

  changed(): void {
    this.host.changed.add(this);
    this.env.wake();
  }

  send(to: number, body: InstanceBody): void {
    this.env.network.send(to, { body: { $case: "instance", value: { instance: this.id, body } } });
  }

  broadcast(body: InstanceBody): void {
    this.env.network.broadcast({ body: { $case: "instance", value: { instance: this.id, body } } });
  }

  relay(body: InstanceBody, payloadBytes: number): void {
    const { peers } = this.host;
    for (const peer of peers.relayTo(this.id)) {
      if (this.presentLeader !== this.env.id && peers.spend(peer, payloadBytes))
        this.send(peer, body);
    }
  }

  persist(body: RecordBody): void {
    this.env.journal.append({ instance: this.id, body });
  }

  persistThen(wanted: () => boolean, send: () => void): void {
    this.env.persistThen(wanted, send, () => this.changed());
  }

  noteSigned(from: number, vote: Vote): void {
    this.host.peers.noteSigned(from, this.id, vote);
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

  sendProofToAll(position: number): void {
    for (let peer = 0; peer < this.env.replicas; peer++) {
      if (peer !== this.env.id) this.instance.sendProof(peer, position);
    }
  }

  restore(body: RecordBody): void {
    if (body.$case === "entry") this.chain.applyEntry(body.value);
    else if (body.$case === "mark") this.chain.applyMark(body.value);
    else this.instance.restore(body);
  }

  receive(from: number, body: InstanceBody): void {
    if (body.$case === "entriesQuery") return this.server.onEntriesQuery(from, body.value);
    if (body.$case === "payloadsQuery") return this.server.onPayloadsQuery(from, body.value);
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

  advance(policy: VotingPolicy): void {
    this.fetcher.advance();
    this.instance.advance(policy);
  }

  tick(): void {
    this.fetcher.tick();
    this.instance.tick();
  }
}
