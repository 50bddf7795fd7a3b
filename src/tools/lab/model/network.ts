/** The machines of one case, the links between them, and simulated time. */
import { PREFIX_BYTES } from "../../../net/frames.js";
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
/** A shorter wait at the receiver's link is spent on its main thread, which saves an event. */
const REQUEUE_MS_MIN = 0.02;

/** In place of a machine's id: a client, or the experiment itself. */
const OUTSIDE = -1;
/** Added to `from` once a packet has passed the receiver's link. */
const RECEIVED = 1 << 20;

/** A message as links and processors see it. All receivers of a broadcast share one. */
export class Packet {
  readonly wireBytes: number;
  readonly ackBytes: number;
  readonly sendMs: number;
  readonly receiveMs: number;

  constructor(
    readonly message: unknown,
    /** The length of its encoding. */
    readonly bytes: number,
    /** As in the real transport, bulk messages queue apart and others overtake them. */
    readonly bulk: boolean,
    costs: Calibration,
  ) {
    const frameBytes = PREFIX_BYTES + bytes;
    const tlsBytes = frameBytes + Math.ceil(frameBytes / TLS_RECORD_BYTES) * TLS_OVERHEAD_BYTES;
    const segments = Math.ceil(tlsBytes / SEGMENT_BYTES);
    this.wireBytes = tlsBytes + segments * HEADER_BYTES;
    this.ackBytes = (segments / SEGMENTS_PER_ACK) * HEADER_BYTES;
    this.sendMs = costMs(costs.transport, bytes);
    this.receiveMs = this.sendMs + costMs(costs.decode, bytes) + costs.handleMs;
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
  /** 0 for a replica that never starts, and Infinity for one that never fails. */
  diesAtMs(id: number): number;
}

const msPerByte = (mbps: number): number => 8 / (mbps * 1000);

export class Network {
  readonly machines: readonly Machine[];
  /** Sent between replicas so far. */
  messages = 0;
  private processes: readonly (Process | undefined)[] = [];
  private readonly wheel = new Wheel<Packet | Task>((atMs, to, from, item) =>
    this.dispatch(atMs, to, from, item),
  );
  private readonly linkMsPerByte: number;
  /** By machine: when each of its queues will be empty. */
  private readonly controlFreeMs: Float64Array;
  private readonly bulkFreeMs: Float64Array;
  private readonly inFreeMs: Float64Array;
  /** By sender and receiver. */
  private readonly delayMs: Float64Array;
  private readonly pathMsPerByte: Float64Array;
  private readonly pathFreeMs: Float64Array;

  constructor(
    layout: Layout,
    readonly costs: Calibration,
  ) {
    const { replicas, regions } = layout;
    this.machines = Array.from({ length: replicas }, (_, id) => {
      const schedule = (atMs: number, task: Task): void => this.wheel.add(atMs, id, id, task);
      return new Machine(id, regions[id % regions.length] as Region, layout.diesAtMs(id), schedule);
    });
    const byPair = (value: (from: Region, to: Region) => number): Float64Array =>
      Float64Array.from(
        this.machines.flatMap((from) => this.machines.map((to) => value(from.region, to.region))),
      );
    this.linkMsPerByte = msPerByte(layout.linkMbps);
    this.delayMs = byPair(oneWayMs);
    this.pathMsPerByte = byPair((from, to) => msPerByte(pathMbps(from, to)));
    this.pathFreeMs = new Float64Array(replicas * replicas);
    this.controlFreeMs = new Float64Array(replicas);
    this.bulkFreeMs = new Float64Array(replicas);
    this.inFreeMs = new Float64Array(replicas);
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

  /** Charges for encoding, which happens once however many receive the message. */
  pack(sender: Machine, message: unknown, bytes: number, bulk: boolean): Packet {
    sender.charge(costMs(this.costs.encode, bytes));
    return new Packet(message, bytes, bulk, this.costs);
  }

  /** Nothing is written to a dead peer. */
  connects(sender: Machine, to: number): boolean {
    return sender.clockMs < (this.machines[to] as Machine).diesAtMs;
  }

  send(sender: Machine, to: number, packet: Packet): void {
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
    }
    this.messages++;
    this.wheel.add(endMs + (this.delayMs[pair] as number), to, sender.id, packet);
  }

  broadcast(sender: Machine, packet: Packet): void {
    const { length } = this.machines;
    for (let step = 1; step < length; step++)
      this.send(sender, (sender.id + step) % length, packet);
  }

  /** Clients have machines of their own, which are never the limit. */
  request(region: Region, connection: number, to: number, packet: Packet): void {
    const { region: there } = this.machines[to] as Machine;
    const atMs = this.nowMs + this.crossingMs(region, there, packet);
    this.wheel.add(atMs, to, OUTSIDE - connection, packet);
  }

  reply(sender: Machine, region: Region, packet: Packet, deliver: Task): void {
    const leftMs = this.leave(sender, packet);
    if (leftMs >= sender.diesAtMs) return;
    this.at(leftMs + this.crossingMs(sender.region, region, packet), deliver);
  }

  private crossingMs(from: Region, to: Region, packet: Packet): number {
    return oneWayMs(from, to) + packet.wireBytes * msPerByte(pathMbps(from, to));
  }

  /** Queues a packet on its sender's link, and gives the time at which its last byte leaves. */
  private leave(sender: Machine, packet: Packet): number {
    sender.charge(packet.sendMs);
    return this.occupy(sender, sender.clockMs, packet.wireBytes, packet.bulk);
  }

  private occupy({ id, usage }: Machine, atMs: number, bytes: number, bulk: boolean): number {
    const ms = bytes * this.linkMsPerByte;
    usage.linkMs += ms;
    const bulkEndMs = Math.max(this.bulkFreeMs[id] as number, atMs) + ms;
    this.bulkFreeMs[id] = bulkEndMs;
    if (bulk) return bulkEndMs;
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
      const endMs = this.enter(machine, atMs, item);
      if (endMs - atMs > REQUEUE_MS_MIN) return this.wheel.add(endMs, to, from + RECEIVED, item);
      atMs = endMs;
    }
    if (!machine.begin(atMs)) return;
    machine.charge(item.receiveMs);
    const process = this.processes[to] as Process;
    if (from >= 0) process.onPeerMessage(from, item.message as never);
    else process.onClientMessage(OUTSIDE - from, item.message as never);
  }

  /** Takes a packet through its receiver's link, and sends the acknowledgements back. */
  private enter(receiver: Machine, atMs: number, packet: Packet): number {
    const { id, usage } = receiver;
    const ackMs = packet.ackBytes * this.linkMsPerByte;
    usage.linkMs += ackMs;
    this.bulkFreeMs[id] = Math.max(this.bulkFreeMs[id] as number, atMs) + ackMs;
    // Its bytes were already arriving before `atMs`, so an idle link adds no delay.
    const ms = packet.wireBytes * this.linkMsPerByte;
    const endMs = Math.max(atMs, (this.inFreeMs[id] as number) + ms);
    this.inFreeMs[id] = endMs;
    return packet.bulk ? endMs : atMs;
  }
}
