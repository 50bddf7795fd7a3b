/** The machines of one case, the links between them, and simulated time. */
import type { Clock } from "../../../core/ports.js";
import { PREFIX_BYTES } from "../../../net/frames.js";
import type { Random } from "../../sim/random.js";
import { type Calibration, costMs } from "./costs.js";
import { Machine, type Task } from "./machine.js";
import { oneWayMs, pathMbps, type Region } from "./regions.js";
import { Wheel } from "./wheel.js";

const TLS_RECORD_BYTES = 16_384;
const TLS_OVERHEAD_BYTES = 22;
const SEGMENT_BYTES = 1448;
/** Ethernet, IPv4, and TCP with timestamps. An acknowledgement is this alone. */
const HEADER_BYTES = 66;
const SEGMENTS_PER_ACK = 2;
/** Each link between two replicas is up to this much slower or quicker than its regions' median. A guess. */
const DELAY_SPREAD = 0.05;

/** In place of a machine's id: a client, or the experiment itself. */
const OUTSIDE = -1;
/** Added to `from` once a packet has passed the receiver's link and network thread. */
const RECEIVED = 1 << 20;

/** A message as links and processors see it. All receivers of a broadcast share one. */
export class Packet {
  readonly wireBytes: number;
  readonly ackBytes: number;
  /** The network thread's time at each end, and what it adds for the digest of a payload. */
  readonly networkMs: number;
  readonly digestMs: number;
  /** The main thread's time at each end, besides the hand-over at the sender. */
  readonly encodeMs: number;
  readonly receiveMs: number;

  constructor(
    readonly message: unknown,
    /** The length of its encoding. */
    bytes: number,
    /** As in the real transport, bulk messages queue apart and others overtake them. */
    readonly bulk: boolean,
    costs: Calibration,
    /** How many messages of this length it stands for, each on a connection of its own. */
    readonly copies = 1,
  ) {
    const frameBytes = PREFIX_BYTES + bytes;
    const tlsBytes = frameBytes + Math.ceil(frameBytes / TLS_RECORD_BYTES) * TLS_OVERHEAD_BYTES;
    const segments = Math.ceil(tlsBytes / SEGMENT_BYTES);
    this.wireBytes = copies * (tlsBytes + segments * HEADER_BYTES);
    this.ackBytes = copies * (segments / SEGMENTS_PER_ACK) * HEADER_BYTES;
    this.networkMs = copies * costMs(costs.network, bytes);
    this.digestMs = bulk ? copies * costs.hash.msPerByte * bytes : 0;
    this.encodeMs = copies * costMs(costs.encode, bytes);
    this.receiveMs = copies * (costs.messageMs + costMs(costs.decode, bytes) + costs.handleMs);
  }
}

/** The protocol that runs on a machine. */
export interface Process {
  start(): void;
  onPeerUp(id: number): void;
  onPeerDown(id: number): void;
  onPeerMessage(from: number, message: never): void;
  onClientMessage(connection: number, message: never): void;
}

export interface Layout {
  readonly replicas: number;
  /** Replicas are dealt to these in turn. */
  readonly regions: readonly Region[];
  /** Each replica's link, each way, shared by all of its peers and clients. */
  readonly linkMbps: number;
  /** A replica whose round trips, to peers and clients alike, are this much longer. */
  readonly lag?: { readonly replica: number; readonly ms: number } | undefined;
  /** 0 for a replica that never starts, and Infinity for one that never fails. */
  diesAtMs(id: number): number;
}

const msPerByte = (mbps: number): number => 8 / (mbps * 1000);

export class Network {
  readonly machines: readonly Machine[];
  /** Sent between replicas so far. */
  messages = 0;
  /** For clients, which have no simulated machine. */
  readonly clock: Clock = {
    nowMs: () => this.nowMs,
    after: (delayMs, task) => this.at(this.nowMs + delayMs, task),
  };
  /** By sender and receiver: how long the path has carried payloads so far. */
  readonly pathUsedMs: Float64Array;
  private processes: readonly (Process | undefined)[] = [];
  private readonly wheel = new Wheel<Packet | Task>((atMs, to, from, item) =>
    this.dispatch(atMs, to, from, item),
  );
  readonly linkMsPerByte: number;
  /** By machine: when each of its queues will be empty. */
  private readonly controlFreeMs: Float64Array;
  private readonly bulkFreeMs: Float64Array;
  private readonly inFreeMs: Float64Array;
  private readonly digestFreeMs: Float64Array;
  /** By machine: what its lag adds to each way. */
  private readonly lagMs: Float64Array;
  /** By sender and receiver. */
  private readonly delayMs: Float64Array;
  private readonly pathMsPerByte: Float64Array;
  private readonly pathFreeMs: Float64Array;

  constructor(
    layout: Layout,
    readonly costs: Calibration,
    random: Random,
  ) {
    const { replicas, regions } = layout;
    this.machines = Array.from({ length: replicas }, (_, id) => {
      const schedule = (atMs: number, task: Task): void => this.wheel.add(atMs, id, id, task);
      return new Machine(
        id,
        regions[id % regions.length] as Region,
        layout.diesAtMs(id),
        costs,
        schedule,
      );
    });
    const byPair = (value: (from: Machine, to: Machine) => number): Float64Array =>
      Float64Array.from(
        this.machines.flatMap((from) => this.machines.map((to) => value(from, to))),
      );
    this.linkMsPerByte = msPerByte(layout.linkMbps);
    this.lagMs = new Float64Array(replicas);
    if (layout.lag) this.lagMs[layout.lag.replica] = layout.lag.ms / 2;
    this.delayMs = byPair((from, to) => {
      const lagMs = (this.lagMs[from.id] as number) + (this.lagMs[to.id] as number);
      return (
        oneWayMs(from.region, to.region) * random.between(1 - DELAY_SPREAD, 1 + DELAY_SPREAD) +
        lagMs
      );
    });
    this.pathMsPerByte = byPair((from, to) => msPerByte(pathMbps(from.region, to.region)));
    this.pathUsedMs = new Float64Array(replicas * replicas);
    this.pathFreeMs = new Float64Array(replicas * replicas);
    this.controlFreeMs = new Float64Array(replicas);
    this.bulkFreeMs = new Float64Array(replicas);
    this.inFreeMs = new Float64Array(replicas);
    this.digestFreeMs = new Float64Array(replicas);
  }

  get nowMs(): number {
    return this.wheel.nowMs;
  }

  /** Starts the live replicas, connected. Peers learn of a crash as of a closed connection. */
  start(create: (machine: Machine) => Process): void {
    this.processes = this.machines.map((machine) =>
      machine.diesAtMs > 0 ? create(machine) : undefined,
    );
    for (const [id, process] of this.processes.entries()) {
      if (!process) continue;
      process.start();
      for (const peer of this.machines) {
        if (peer.id === id || peer.diesAtMs === 0) continue;
        process.onPeerUp(peer.id);
        if (peer.diesAtMs === Infinity) continue;
        const atMs = peer.diesAtMs + (this.delayMs[peer.id * this.machines.length + id] as number);
        this.wheel.add(atMs, id, id, () => process.onPeerDown(peer.id));
      }
    }
  }

  run(untilMs: number): void {
    this.wheel.run(untilMs);
  }

  stop(): void {
    this.wheel.stop();
  }

  /** Runs a task on no machine. */
  at(atMs: number, task: Task): void {
    this.wheel.add(atMs, OUTSIDE, OUTSIDE, task);
  }

  /** Charges for encoding and for a payload's digest, which happen once however many receive it. */
  pack(sender: Machine, message: unknown, bytes: number, bulk: boolean, copies = 1): Packet {
    const packet = new Packet(message, bytes, bulk, this.costs, copies);
    sender.charge(packet.encodeMs);
    if (bulk) sender.onNetwork(sender.clockMs, packet.digestMs);
    return packet;
  }

  /** Nothing is written to a dead peer. */
  connects(sender: Machine, to: number): boolean {
    return sender.clockMs < (this.machines[to] as Machine).diesAtMs;
  }

  send(sender: Machine, to: number, packet: Packet): void {
    sender.charge(this.costs.messageMs);
    this.carry(sender, to, packet);
  }

  private carry(sender: Machine, to: number, packet: Packet): void {
    if (!this.connects(sender, to)) return;
    const leftMs = this.leave(sender, packet);
    if (leftMs >= sender.diesAtMs) return;
    const pair = sender.id * this.machines.length + to;
    let endMs = leftMs;
    if (packet.bulk) {
      const startMs = leftMs - packet.wireBytes * this.linkMsPerByte;
      const pathMs = packet.wireBytes * (this.pathMsPerByte[pair] as number);
      endMs = Math.max(leftMs, Math.max(startMs, this.pathFreeMs[pair] as number) + pathMs);
      this.pathFreeMs[pair] = endMs;
      this.pathUsedMs[pair] = (this.pathUsedMs[pair] as number) + pathMs;
    }
    this.messages++;
    this.wheel.add(endMs + (this.delayMs[pair] as number), to, sender.id, packet);
  }

  broadcast(sender: Machine, packet: Packet): void {
    const { length } = this.machines;
    sender.charge(this.costs.messageMs);
    for (let step = 1; step < length; step++)
      this.carry(sender, (sender.id + step) % length, packet);
  }

  /** Clients have machines of their own, which are never the limit. */
  request(region: Region, connection: number, to: number, packet: Packet): void {
    const atMs = this.nowMs + this.crossingMs(region, this.machines[to] as Machine, packet);
    this.wheel.add(atMs, to, OUTSIDE - connection, packet);
  }

  reply(sender: Machine, region: Region, packet: Packet, deliver: Task): void {
    sender.charge(packet.copies * this.costs.messageMs);
    const leftMs = this.leave(sender, packet);
    if (leftMs >= sender.diesAtMs) return;
    this.at(leftMs + this.crossingMs(region, sender, packet), deliver);
  }

  oneWayMs(region: Region, machine: Machine): number {
    return oneWayMs(region, machine.region) + (this.lagMs[machine.id] as number);
  }

  private crossingMs(region: Region, machine: Machine, packet: Packet): number {
    const pathMs = packet.wireBytes * msPerByte(pathMbps(region, machine.region));
    return this.oneWayMs(region, machine) + pathMs;
  }

  /** Takes a packet through its sender's network thread and link, and gives when its last byte leaves. */
  private leave(sender: Machine, packet: Packet): number {
    const { id, usage } = sender;
    const atMs = sender.onNetwork(sender.clockMs, packet.networkMs);
    const ms = packet.wireBytes * this.linkMsPerByte;
    usage.sentMs += ms;
    const bulkEndMs = Math.max(this.bulkFreeMs[id] as number, atMs) + ms;
    this.bulkFreeMs[id] = bulkEndMs;
    if (packet.bulk) return bulkEndMs;
    return (this.controlFreeMs[id] = Math.max(this.controlFreeMs[id] as number, atMs) + ms);
  }

  private dispatch(atMs: number, to: number, from: number, item: Packet | Task): void {
    if (typeof item === "function") {
      if (to === OUTSIDE || (this.machines[to] as Machine).begin(atMs)) item();
      return;
    }
    const machine = this.machines[to] as Machine;
    if (from >= RECEIVED / 2) {
      from -= RECEIVED;
    } else {
      atMs = this.enter(machine, atMs, item);
      if (item.bulk) return this.wheel.add(atMs, to, from + RECEIVED, item);
    }
    if (!machine.begin(atMs)) return;
    machine.charge(item.receiveMs);
    const process = this.processes[to] as Process;
    if (from >= 0) process.onPeerMessage(from, item.message as never);
    else process.onClientMessage(OUTSIDE - from, item.message as never);
  }

  /**
   * Takes a packet through its receiver's link and network thread, and sends the acknowledgements
   * back. The thread reads before it writes, so its backlog delays what the replica sends.
   */
  private enter(receiver: Machine, atMs: number, packet: Packet): number {
    const { id, usage } = receiver;
    const ackMs = packet.ackBytes * this.linkMsPerByte;
    const ms = packet.wireBytes * this.linkMsPerByte;
    usage.sentMs += ackMs;
    usage.receivedMs += ms;
    this.bulkFreeMs[id] = Math.max(this.bulkFreeMs[id] as number, atMs) + ackMs;
    // Its bytes were already arriving before `atMs`, so an idle link adds no delay.
    const endMs = Math.max(atMs, (this.inFreeMs[id] as number) + ms);
    this.inFreeMs[id] = endMs;
    const threadMs = packet.networkMs + packet.digestMs;
    receiver.onNetwork(atMs, threadMs);
    if (!packet.bulk) return atMs + threadMs;
    return (this.digestFreeMs[id] = Math.max(this.digestFreeMs[id] as number, endMs) + threadMs);
  }
}
