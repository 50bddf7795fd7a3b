import type { Network } from "../core/ports.js";
import { fromKey } from "../formats/bytes.js";
import type { Address } from "../formats/cluster/address.js";
import type { Schema } from "../formats/codec.js";
import { ClientMessage, type ServerMessage } from "../formats/generated/client.js";
import { PeerMessage } from "../formats/generated/peer.js";
import { Decoder } from "./decoder.js";
import { encodeFrame } from "./frames.js";
import type { Inlet } from "./inlet.js";
import {
  type FrameLinks,
  type LinkEvents,
  type LinkFigures,
  type LinkOptions,
  Links,
} from "./links.js";
import type { Route } from "./peer-link.js";
import { serverFrame } from "./server-frames.js";
import { Turns } from "./turns.js";

/** Every message is free of its frame, as if by `tighten`. */
export interface TransportEvents extends Omit<LinkEvents, "peerInlet" | "clientInlet" | "inquire"> {
  height(): number;
  knowsClient(key: Uint8Array): boolean;
  onPeerMessage(from: number, message: PeerMessage): void;
  onClientMessage(connection: number, key: Uint8Array, message: ClientMessage): void;
}

export interface TransportOptions extends Omit<LinkOptions, "events" | "turns"> {
  /** Messages of one route keep their order, but for light ones as they change connection. */
  routeOf(message: PeerMessage): Route;
  /** Whether a broadcast may wait a little for other frames. */
  isUnhurried?(message: PeerMessage): boolean;
  readonly events: TransportEvents;
  /** By default the links run on this thread. */
  readonly openLinks?: ((options: LinkOptions) => FrameLinks) | undefined;
}

/** A replica's whole network: messages, encoded and decoded on this thread, over its links. */
export class Transport implements Network, LinkFigures {
  readonly turns = new Turns();
  readonly decoder = new Decoder();
  private readonly links: FrameLinks;
  /** The core often sends one message to several peers in a row. */
  private last: { message: PeerMessage; frame: Uint8Array } | undefined;

  constructor(private readonly options: TransportOptions) {
    const linkOptions = { ...options, events: this.linkEvents(), turns: this.turns };
    this.links = options.openLinks?.(linkOptions) ?? new Links(linkOptions);
  }

  get peers(): LinkFigures["peers"] {
    return this.links.figures.peers;
  }

  get clients(): LinkFigures["clients"] {
    return this.links.figures.clients;
  }

  get handshakes(): number {
    return this.links.figures.handshakes;
  }

  /** Listens, then dials every peer for ever. No event comes before this resolves. */
  start(address: Address): Promise<void> {
    return this.links.start(address);
  }

  send(to: number, message: PeerMessage): void {
    const { links } = this;
    if (links.isUp(to)) links.send(to, this.frameOf(message), this.options.routeOf(message));
  }

  broadcast(message: PeerMessage): void {
    const unhurried = this.options.isUnhurried?.(message) ?? false;
    this.links.broadcast(this.frameOf(message), this.options.routeOf(message), unhurried);
  }

  reply(connection: number, message: ServerMessage): void {
    this.links.reply(connection, serverFrame(message));
  }

  /** Stops or resumes reading from every peer and client. */
  hold(held: boolean): void {
    this.links.hold(held);
  }

  /** Resolves once the port and the descriptors are free. */
  async close(): Promise<void> {
    await this.links.close();
  }

  private frameOf(message: PeerMessage): Uint8Array {
    if (this.last?.message !== message) {
      this.last = { message, frame: encodeFrame(PeerMessage, message) };
    }
    return this.last.frame;
  }

  private linkEvents(): LinkEvents {
    const { events } = this.options;
    return {
      ...events,
      inquire(keys, done) {
        const known = keys.map((key) => events.knowsClient(fromKey(key)));
        done(known, events.height());
      },
      peerInlet: (id) => this.inlet(PeerMessage, (message) => events.onPeerMessage(id, message)),
      clientInlet: (connection, key) =>
        this.inlet(ClientMessage, (message) => events.onClientMessage(connection, key, message)),
    };
  }

  private inlet<T>(schema: Schema<T>, deliver: (message: T) => void): Inlet {
    return {
      take: (frame, known) => {
        const message = this.decoder.decode(schema, frame, known);
        if (message !== undefined) deliver(message);
        return message !== undefined;
      },
    };
  }
}
