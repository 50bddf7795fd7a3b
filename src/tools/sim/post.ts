import { PeerMessage } from "../../formats/generated/peer.js";
import { PEER_FRAME_BYTES_MAX } from "../../formats/limits.js";
import type { Protocol } from "../../formats/protocols.js";
import { trafficClassOf } from "../../host/traffic.js";
import type { Monitor } from "./checkers/monitor.js";
import { type Envelope, innermost, type Links, transcode } from "./network.js";
import type { Scheduler } from "./scheduler.js";

/** About what a heartbeat takes, apart from its padding. */
const STATUS_BYTES = 200;

/** Carries messages between replicas, and lets a script watch, drop or hold them. */
export class Post {
  private taps: ((envelope: Envelope) => boolean)[] = [];
  /** A broadcast is encoded and decoded once, and every receiver gets the same object. */
  private last:
    { from: number; sent: PeerMessage; message: PeerMessage; bytes: number } | undefined;

  constructor(
    private readonly protocol: Protocol,
    private readonly scheduler: Scheduler,
    private readonly links: Links,
    private readonly monitor: Monitor,
    /** Gives the way to deliver what a replica sends now. */
    private readonly linkFrom: (from: number) => (to: number, message: PeerMessage) => void,
  ) {}

  /** Shows `tap` each message as it is sent, and drops it on true. Gives the way to stop. */
  intercept(tap: (envelope: Envelope) => boolean): () => void {
    this.taps = [...this.taps, tap];
    return () => (this.taps = this.taps.filter((other) => other !== tap));
  }

  send(from: number, to: number, sent: PeerMessage, busyMs = 0): void {
    // Half of all messages are heartbeats, which a correct core builds afresh and no checker reads.
    if (sent.body?.$case === "status" && this.taps.length === 0 && this.monitor.checks(from)) {
      return this.forward(
        { from, to, message: sent, bytes: STATUS_BYTES + sent.body.value.padding.length },
        busyMs,
      );
    }
    if (this.last?.sent !== sent || this.last.from !== from) {
      const frame = transcode(PeerMessage, sent, PEER_FRAME_BYTES_MAX);
      if (!frame) {
        const error = new RangeError(`its ${innermost(sent).$case} does not fit a frame`);
        return this.monitor.halted(from, error);
      }
      this.last = { from, sent, message: frame.message, bytes: frame.bytes };
      this.monitor.sent(from, frame.message);
    }
    const { message, bytes } = this.last;
    if (this.taps.length > 0) {
      const instance = message.body?.$case === "instance" ? message.body.value.instance : undefined;
      const kind = innermost(message).$case;
      const envelope = { from, to, kind, instance, message, bytes, sentMs: this.scheduler.nowMs };
      if (this.taps.filter((tap) => tap(envelope)).length > 0) return;
    }
    this.forward({ from, to, message, bytes }, busyMs);
  }

  /** Puts a message on its link, past the taps. */
  forward(
    { from, to, message, bytes = 0 }: Pick<Envelope, "from" | "to" | "message"> & Partial<Envelope>,
    busyMs = 0,
  ): void {
    const cargo = { bytes, trafficClass: trafficClassOf(this.protocol, from, message), busyMs };
    const deliver = this.linkFrom(from);
    this.links.carry(from, to, cargo, () => deliver(to, message));
  }
}
