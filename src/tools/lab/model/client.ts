import { encode } from "../../../formats/codec.js";
import { ClientMessage, ServerMessage } from "../../../formats/generated/client.js";
import { defined } from "../../../formats/assert.js";
import type { Machine } from "./machine.js";
import { Packet } from "./network.js";
import type { Region } from "./regions.js";
import type { World } from "./world.js";

export interface Answer {
  readonly client: number;
  /** How long the client had rested before it sent the request. */
  readonly pausedMs: number;
  readonly sentMs: number;
  readonly answeredMs: number;
  /** The request went to more than one replica. */
  readonly interrupted: boolean;
}

export interface ClientSetting {
  readonly id: number;
  readonly region: Region;
  /** The replica that it starts at. */
  readonly home: number;
  pauseMs(): number;
  onAnswer(answer: Answer): void;
}

/**
 * A closed loop over the lab's links: one request, its proved answer, a pause, and the next. It learns of
 * a crash as a real client does, from a connection that closes or is refused.
 */
export abstract class Client {
  private readonly connected = new Set<number>();
  private readonly asked = new Set<number>();
  private pausedMs = 0;
  private sentMs = 0;

  constructor(
    protected readonly world: World,
    readonly setting: ClientSetting,
  ) {}

  /** Makes the next request. */
  protected abstract submit(): void;
  protected abstract onMessage(from: number, message: ServerMessage): void;
  protected abstract onClosed(replica: number): void;

  start(): void {
    this.sentMs = this.world.network.nowMs;
    this.asked.clear();
    this.submit();
  }

  /** Carries a replica's message here. */
  deliverFrom(sender: Machine, message: ServerMessage): void {
    const { network, workload } = this.world;
    const hasResults = message.body?.$case === "reply" && message.body.value.results.length > 0;
    const bytes =
      encode(ServerMessage, message).length + (hasResults ? workload.replyExtraBytes : 0);
    const packet = network.pack(sender, message, bytes, false, hasResults ? workload.requests : 1);
    network.reply(sender, this.setting.region, packet, () => this.onMessage(sender.id, message));
  }

  /** The replica's connections close now, and the news takes its time to come. */
  onCrash(replica: number): void {
    if (this.connected.delete(replica)) this.closeAfter(replica, this.oneWayMs(replica));
  }

  protected send(to: number, message: ClientMessage): void {
    const { costs, network, workload } = this.world;
    const submits = message.body?.$case === "submit";
    if (submits) this.asked.add(to);
    if (this.machineOf(to).diesAtMs <= network.nowMs)
      return this.closeAfter(to, 2 * this.oneWayMs(to));
    this.connected.add(to);
    const copies = submits ? workload.requests : 1;
    const bytes = workload.trueBytes(encode(ClientMessage, message)) / copies;
    const packet = new Packet(message, bytes, submits, costs, copies);
    network.request(this.setting.region, this.setting.id, to, packet);
  }

  protected hangUp(replica: number): void {
    this.connected.delete(replica);
  }

  protected answered(): void {
    const { network } = this.world;
    const { pausedMs, sentMs, setting } = this;
    const interrupted = this.asked.size > 1;
    setting.onAnswer({
      client: setting.id,
      pausedMs,
      sentMs,
      answeredMs: network.nowMs,
      interrupted,
    });
    this.pausedMs = setting.pauseMs();
    network.clock.after(this.pausedMs, () => this.start());
  }

  protected oneWayMs(replica: number): number {
    return this.world.network.oneWayMs(this.setting.region, this.machineOf(replica));
  }

  private machineOf(replica: number): Machine {
    return defined(this.world.network.machines[replica], "a replica");
  }

  private closeAfter(replica: number, delayMs: number): void {
    const { network } = this.world;
    network.clock.after(delayMs, () => this.onClosed(replica));
  }
}
