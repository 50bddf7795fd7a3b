/**
 * What the comparison protocols share: links, timers, clients, payloads and execution, at the
 * costs that the product pays. Their faults are crashes, so an Ed25519 signature takes its bytes and
 * its time but says nothing.
 */
import { TICKS_PER_TIMEOUT } from "../../../core/env.js";
import type { Crypto } from "../../../crypto/contract.js";
import { encode } from "../../../formats/codec.js";
import type { ClientMessage } from "../../../formats/generated/client.js";
import { Batch } from "../../../formats/generated/entry.js";
import { LabMessage } from "../../../formats/generated/lab.js";
import { encodeFrame, PREFIX_BYTES } from "../../../net/frames.js";
import { SIGNATURE_BYTES } from "../../sim/stand-in-crypto.js";
import { labSizes } from "../case.js";
import type { Machine, Task } from "../model/machine.js";
import type { Packet, Process } from "../model/network.js";
import { TUNING, type World } from "../model/world.js";
import { Execution } from "./execution.js";
import { Payloads } from "./payloads.js";
import type { Body, PeerHost } from "./peer-host.js";

/** One replica's part in a comparison protocol. */
export interface Agreement {
  receive(from: number, body: Body): void;
  /** A batch has joined the queue. */
  propose(): void;
  /** Every `lingerMs`. */
  linger(): void;
  /** `TICKS_PER_TIMEOUT` times in a timeout. */
  tick(): void;
}

const LOST_LEADER_TICKS = TICKS_PER_TIMEOUT / 4;
/** Signatures that come within this time are handed to the pool together. */
const JOB_SPACING_MS = 1;
const SIGNATURE = new Uint8Array(SIGNATURE_BYTES);
const BULK: readonly Body["$case"][] = ["proposal", "preOrder", "block", "payload", "forwarded"];

export class Peer implements Process, PeerHost {
  readonly id: number;
  readonly replicas: number;
  readonly faults: number;
  readonly quorum: number;
  readonly crypto: Crypto;
  /** Whether the link to each replica is up. */
  readonly up: boolean[];
  /** Batches that wait to be proposed. */
  readonly queue: Uint8Array[] = [];
  readonly payloads = new Payloads(this);
  readonly execution: Execution;
  private readonly agreement: Agreement;
  private nextJobMs = 0;

  constructor(
    readonly world: World,
    readonly machine: Machine,
    create: (peer: Peer) => Agreement,
  ) {
    const sizes = labSizes("pbft", world.network.machines.length);
    this.id = machine.id;
    this.replicas = sizes.replicas;
    this.faults = sizes.faults;
    this.quorum = sizes.quorum;
    this.crypto = world.keys.cryptoOf(this.id);
    this.up = Array.from({ length: this.replicas }, (_, id) => id === this.id);
    this.execution = new Execution(this, this.payloads);
    this.agreement = create(this);
  }

  start(): void {
    this.every(TUNING.lingerMs, () => this.agreement.linger());
    this.every(TUNING.timeoutMs / TICKS_PER_TIMEOUT, () => {
      this.payloads.tick();
      this.agreement.tick();
    });
  }

  onPeerUp(id: number): void {
    this.up[id] = true;
  }

  onPeerDown(id: number): void {
    this.up[id] = false;
  }

  onClientMessage(connection: number, { body }: ClientMessage): void {
    if (body?.$case !== "submit" || !body.value.request) return;
    const payload = encode(Batch, { requests: [body.value.request] });
    this.execution.expect(payload, connection);
    this.enqueue(payload);
  }

  onPeerMessage(from: number, { body }: LabMessage): void {
    if (!body) return;
    switch (body.$case) {
      case "execSig":
        return this.execution.onShare(from, body.value);
      case "payloadQuery":
        return this.payloads.serve(from, body.value);
      case "payload":
        return void this.payloads.store(body.value);
      case "forwarded":
        return this.enqueue(body.value);
      default:
        return this.agreement.receive(from, body);
    }
  }

  /** `to` may be this replica. */
  send(to: number, body: Body): void {
    if (to === this.id) this.machine.after(0, () => this.onPeerMessage(to, { body }));
    else this.world.network.send(this.machine, to, this.pack(body));
  }

  /** To the others. */
  broadcast(body: Body): void {
    this.world.network.broadcast(this.machine, this.pack(body));
  }

  /** To the others, and then to this replica. */
  announce(body: Body): void {
    this.broadcast(body);
    this.send(this.id, body);
  }

  /** To some replicas, which may include this one. */
  multicast(receivers: Iterable<number>, body: Body): void {
    const packet = this.pack(body);
    for (const to of receivers) {
      if (to === this.id) this.send(to, body);
      else this.world.network.send(this.machine, to, packet);
    }
  }

  /** As in the product, an Ed25519 signature is made on the main thread. */
  sign(): Uint8Array {
    this.machine.charge(this.world.costs.signMs);
    return SIGNATURE;
  }

  /**
   * Checks signatures on the pool. No verdict is ever bad, so the
   * protocol goes on at once, and only its next answers wait for a pool that is behind.
   */
  verify(signatures = 1): void {
    const { machine } = this;
    const { jobMs, verifyMs } = this.world.costs;
    machine.seal(signatures * verifyMs, 1);
    if (machine.clockMs < this.nextJobMs) return;
    machine.charge(jobMs);
    this.nextJobMs = machine.clockMs + JOB_SPACING_MS;
  }

  /** The first view above `view` whose leader, `view` modulo N, is not known to be down. */
  nextView(view: number): number {
    do view++;
    while (!this.up[view % this.replicas]);
    return view;
  }

  /** How long to wait for `leader`. As in the product, one whose link is down gets less. */
  timeoutFor(leader: number, ticks = TICKS_PER_TIMEOUT): number {
    return this.up[leader] ? ticks : LOST_LEADER_TICKS;
  }

  /** Hands the whole queue to a replica that can propose it. */
  forwardQueue(to: number): void {
    for (const value of this.queue.splice(0)) this.send(to, { $case: "forwarded", value });
  }

  /** Queues again every batch that this replica owes an answer for and is not `underway`. */
  requeue(underway: (digest: Uint8Array) => boolean): void {
    const again = this.execution.unanswered().filter((p) => !underway(this.world.hash(p)));
    this.queue.splice(0, this.queue.length, ...again);
  }

  private enqueue(payload: Uint8Array): void {
    this.world.workload.admit(this.machine, () =>
      this.machine.offload(0, () => {
        this.queue.push(payload);
        this.agreement.propose();
      }),
    );
  }

  private pack(body: Body): Packet {
    const { network, workload } = this.world;
    const message = { body };
    const bytes = workload.trueBytes(encodeFrame(LabMessage, message)) - PREFIX_BYTES;
    return network.pack(this.machine, message, bytes, BULK.includes(body.$case));
  }

  private every(periodMs: number, task: Task): void {
    const again = (): void => {
      task();
      this.machine.after(periodMs, again);
    };
    // Real replicas do not start at one instant.
    this.machine.after((periodMs * (this.id + 1)) / this.replicas, again);
  }
}
