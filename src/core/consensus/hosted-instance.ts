import { equalBytes } from "../../formats/bytes.js";
import type { Vote } from "../../formats/generated/hybster.js";
import { Chain } from "../chain.js";
import type { Env } from "../env.js";
import { Downloads, expectedBytesOf } from "../sync/downloads.js";
import { EntryServer } from "../sync/entry-server.js";
import { Fetcher } from "../sync/fetcher.js";
import { Inflow } from "../sync/inflow.js";
import { ANSWER_OVERHEAD_BYTES } from "../sync/limits.js";
import type { Sync } from "../sync/sync.js";
import type { InstanceBody } from "../sync/sync-host.js";
import type {
  Instance,
  InstanceContext,
  InstanceEnv,
  InstanceHandle,
  InstanceType,
  KeyedSignature,
  RecordBody,
  StableCheckpoints,
  VotingPolicy,
} from "./instance.js";
import type { Prechecks } from "./prechecks.js";

/** What an instance needs from the replica around it. */
export interface InstanceHost {
  readonly type: InstanceType;
  readonly sync: Sync;
  readonly checkpoints: StableCheckpoints;
  readonly prechecks: Prechecks;
  readonly peers: {
    ignored(replica: number): boolean;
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
  readonly inflow: Inflow;
  private readonly server: EntryServer;
  /** Most instances of a large cluster never fetch. */
  private lazyDownloads: Downloads | undefined;
  private inflowView = 0;

  constructor(
    readonly env: InstanceEnv & Env<"journal" | "network" | "persistThen">,
    readonly id: number,
    private readonly host: InstanceHost,
  ) {
    this.chain = new Chain(env, id, () => this.changed());
    this.inflow = new Inflow(env, host.sync.sources, () => this.changed());
    this.fetcher = new Fetcher(env, this.chain, this, () => expectedBytesOf(this.inflow));
    this.server = new EntryServer(env, this.chain, this, host.sync.service);
    this.instance = host.type.create(this);
  }

  get checkpoints(): StableCheckpoints {
    return this.host.checkpoints;
  }

  get sync(): Sync {
    return this.host.sync;
  }

  get leaderSends(): boolean {
    const { env, presentLeader } = this;
    return this.instance.settled && presentLeader !== env.id && env.heard(presentLeader);
  }

  private get downloads(): Downloads {
    const { env, sync, inflow, fetcher, instance } = this;
    return (this.lazyDownloads ??= new Downloads(env, sync.sources, this, inflow, [
      fetcher,
      instance,
    ]));
  }

  get presentLeader(): number {
    return this.leader(this.instance.view);
  }

  leader(view: number): number {
    return this.host.leader(this.id, view);
  }

  verify(signed: KeyedSignature): boolean {
    return this.host.prechecks.verify(signed);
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
    const { peers, sync } = this.host;
    for (const peer of peers.relayTo(this.id)) {
      if (this.presentLeader === this.env.id) return;
      sync.service.offer(peer, () => {
        this.send(peer, body);
        return ANSWER_OVERHEAD_BYTES + payloadBytes;
      });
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
    if (!this.env.pooled) return this.deliver(from, body);
    const { prechecks, peers } = this.host;
    prechecks.receive(from, this.id, body, this.instance.signatureIn(body), () => {
      if (!peers.ignored(from)) this.deliver(from, body);
    });
  }

  private deliver(from: number, body: InstanceBody): void {
    if (body.$case === "entriesQuery") return this.server.onEntriesQuery(from, body.value);
    if (body.$case === "payloadsQuery") return this.server.onPayloadsQuery(from, body.value);
    if (body.$case === "entries") this.downloads.onEntries(from, body.value);
    else if (body.$case === "payloads") this.downloads.onPayloads(from, body.value);
    else this.instance.receive(from, body);
    this.changed();
  }

  advance(policy: VotingPolicy): void {
    this.fetcher.advance();
    this.instance.advance(policy);
    this.fetch();
  }

  private fetch(): void {
    const { fetcher, instance, inflow } = this;
    if (instance.view !== this.inflowView) inflow.restart();
    this.inflowView = instance.view;
    const entries = [...fetcher.wantedEntries(), ...instance.wantedEntries()];
    const payloads = [...fetcher.wantedPayloads(), ...instance.wantedPayloads()];
    if (entries.length + payloads.length === 0) return this.lazyDownloads?.ask([], []);
    if (instance.settled) inflow.onLeader(instance.viewStart, 0);
    this.downloads.ask(entries, payloads);
  }

  tick(): void {
    this.instance.tick();
  }
}
