import { equalBytes } from "../formats/bytes.js";
import { KIB, PEER_FRAME_BYTES_MAX } from "../formats/limits.js";
import type { Channel, Traffic } from "./channel.js";
import { dial, type DialOptions, type Endpoint } from "./dial.js";
import { LinkError } from "./errors.js";
import { PREFIX_BYTES } from "./frames.js";
import type { Inlet } from "./inlet.js";
import { Share, type Turns } from "./turns.js";

/** Votes travel apart from payloads, so that on a slow link they do not queue behind them. */
export type TrafficClass = "control" | "bulk";
/** Light frames are bulk, but share the control connection's writes while all of them are small. */
export type Route = TrafficClass | "light";

const LIGHT_BYTES_MAX = 8 * KIB;
/** What 0.5 Mbit/s carries in a beat, and how long it would need for a socket's whole buffer. */
const DRAIN = { bytesPerBeat: 64 * KIB, beatsMax: 32 };

/** For each connection: twice a full default pipeline of the largest batches. */
export const PEER_QUEUE_BYTES_MAX = 4 * PEER_FRAME_BYTES_MAX;
/** Long, because a connection that is only quiet is replaced without being closed first. */
const SILENT_BEATS_MAX = 20;
const REDIAL_MS_MIN = 25;
/** A peer that comes back dials us at once, so this cap only matters once a partition heals. */
const REDIAL_MS_MAX = 500;
const REFUSED_REDIAL_MS = 2000;

export interface PeerEvents {
  onPeerUp(id: number): void;
  onPeerDown(id: number): void;
  peerInlet(id: number): Inlet;
  /** A dial failed or a connection ended. */
  onPeerTrouble(id: number, error: LinkError): void;
}

export interface PeerLinkOptions extends Pick<
  DialOptions,
  "context" | "hello" | "version" | "lookup"
> {
  readonly self: number;
  readonly events: PeerEvents;
  readonly turns: Turns;
}

/**
 * The two connections between this replica and one peer. Each end dials one: the lower id's is the
 * control class and the higher id's is the bulk class. Both run both ways and either stands in for
 * the other, so a flooded listener or a name that fails at one end does not part two replicas.
 */
export class PeerLink implements Traffic {
  sentBytes = 0;
  receivedBytes = 0;
  droppedFrames = 0;
  private readonly channels: Record<TrafficClass, Channel | undefined> = {
    control: undefined,
    bulk: undefined,
  };
  private readonly dialled: TrafficClass;
  private readonly share: Share;
  private incarnation: Uint8Array | undefined;
  /** For how long a light frame on the control connection might overtake one on the other. */
  private drainBeats = 0;
  private held = false;
  private closed = false;
  private redialMs = REDIAL_MS_MIN;
  private redialTimer: NodeJS.Timeout | undefined;
  private abandonDial: (() => void) | undefined;

  constructor(
    readonly peer: Endpoint,
    private readonly options: PeerLinkOptions,
  ) {
    this.dialled = options.self < peer.id ? "control" : "bulk";
    this.share = new Share(options.turns);
  }

  get connections(): number {
    return Number(this.channels.control !== undefined) + Number(this.channels.bulk !== undefined);
  }

  get queuedBytes(): number {
    return (this.channels.control?.queuedBytes ?? 0) + (this.channels.bulk?.queuedBytes ?? 0);
  }

  dial(): void {
    clearTimeout(this.redialTimer);
    this.redialTimer = undefined;
    this.abandonDial ??= dial({
      ...this.options,
      to: this.peer,
      // A peer that was only overloaded is heard on the old connection first, and keeps it.
      isWanted: () => this.channels[this.dialled]?.quiet ?? true,
      onOpen: (channel, theirs) => {
        this.abandonDial = undefined;
        this.adopt(this.dialled, channel, theirs.incarnation);
      },
      onFailure: (error) => {
        this.abandonDial = undefined;
        this.options.events.onPeerTrouble(this.peer.id, error);
        this.redialLater(error);
      },
    });
  }

  /** Takes a connection that the peer dialled. */
  accept(channel: Channel, incarnation: Uint8Array): void {
    this.adopt(this.dialled === "control" ? "bulk" : "control", channel, incarnation);
    if (this.redialTimer && !this.closed) this.dial();
  }

  /** Drops the frame if the link is down or its queue is full; the core sends again what matters. */
  send(frame: Uint8Array, route: Route, unhurried = false): void {
    const trafficClass = route === "light" ? this.classOfLight(frame) : route;
    const own = this.channels[trafficClass];
    const other = this.channels[trafficClass === "control" ? "bulk" : "control"];
    const channel = !own || (own.quiet && other?.quiet === false) ? other : own;
    if (!channel) return;
    const oversized = frame.length > PREFIX_BYTES + PEER_FRAME_BYTES_MAX;
    if (oversized || channel.queuedBytes + frame.length > PEER_QUEUE_BYTES_MAX) {
      this.droppedFrames++;
      return;
    }
    channel.send(frame, unhurried);
    // A heartbeat that times the uplink is sent after the padding for all peers. If it shared a write
    // with its own peer's, it would pass that of the later peers, and show twice the true rate.
    if (route === "bulk" && frame.length > LIGHT_BYTES_MAX) channel.flush();
  }

  hold(held: boolean): void {
    this.held = held;
    for (const channel of Object.values(this.channels)) channel?.hold(held);
  }

  beat(): void {
    if (!this.channels.bulk?.queuedBytes) this.drainBeats = Math.max(0, this.drainBeats - 1);
    // Only a connection that has lasted resets the back-off; one that drops at once must not spin.
    if (this.channels[this.dialled]) this.redialMs = REDIAL_MS_MIN;
    for (const channel of Object.values(this.channels)) channel?.beat(SILENT_BEATS_MAX);
    if (this.channels[this.dialled]?.quiet) this.dial();
  }

  close(): void {
    this.closed = true;
    clearTimeout(this.redialTimer);
    this.abandonDial?.();
    const error = new LinkError("closed", "this replica is stopping");
    for (const channel of Object.values(this.channels)) channel?.close(error);
  }

  private classOfLight({ length }: Uint8Array): TrafficClass {
    if (length > LIGHT_BYTES_MAX || this.channels.control?.backedUp) {
      const beats = Math.max(1, this.drainBeats) + length / DRAIN.bytesPerBeat;
      this.drainBeats = Math.min(beats, DRAIN.beatsMax);
    }
    return this.drainBeats > 0 ? "bulk" : "control";
  }

  private adopt(trafficClass: TrafficClass, channel: Channel, incarnation: Uint8Array): void {
    const { events } = this.options;
    if (!equalBytes(incarnation, this.incarnation)) {
      const error = new LinkError("closed", "it has restarted");
      for (const old of ["control", "bulk"] as const) this.drop(old, error);
    }
    this.incarnation = incarnation;
    const wasDown = this.connections === 0;
    this.channels[trafficClass]?.close(new LinkError("closed", "it has dialled again"));
    this.channels[trafficClass] = channel;
    channel.traffic = this;
    const inlet = events.peerInlet(this.peer.id);
    channel.attach(PEER_FRAME_BYTES_MAX, {
      share: this.share,
      mayRead: () => inlet.hasRoomFor?.(channel) ?? true,
      onFrame(frame) {
        if (inlet.take(frame)) return;
        channel.close(new LinkError("malformed", "it sent a malformed frame"));
      },
      onClose: (error) => {
        if (this.channels[trafficClass] === channel && !this.closed) this.drop(trafficClass, error);
      },
    });
    channel.hold(this.held);
    if (wasDown) events.onPeerUp(this.peer.id);
  }

  private drop(trafficClass: TrafficClass, error: LinkError): void {
    const channel = this.channels[trafficClass];
    if (!channel) return;
    this.channels[trafficClass] = undefined;
    channel.close(error);
    if (trafficClass === this.dialled) this.redialLater(error);
    this.options.events.onPeerTrouble(this.peer.id, error);
    if (this.connections === 0) this.options.events.onPeerDown(this.peer.id);
  }

  private redialLater(error: LinkError): void {
    if (this.closed) return;
    clearTimeout(this.redialTimer);
    const delayMs = error.refused ? REFUSED_REDIAL_MS : this.redialMs;
    this.redialMs = Math.min(2 * this.redialMs, REDIAL_MS_MAX);
    this.redialTimer = setTimeout(() => {
      this.redialTimer = undefined;
      if (!this.channels[this.dialled]) this.dial();
    }, delayMs);
  }
}
