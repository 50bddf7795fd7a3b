import { randomBytes } from "node:crypto";
import type { LookupFunction } from "node:net";
import { createSecureContext } from "node:tls";
import type { Network } from "../core/ports.js";
import { equalBytes } from "../formats/bytes.js";
import type { Address } from "../formats/cluster/address.js";
import type { ServerMessage } from "../formats/generated/client.js";
import type { Hello } from "../formats/generated/handshake.js";
import { PeerMessage } from "../formats/generated/peer.js";
import { BEAT_MS } from "./channel.js";
import { type ClientEvents, type ClientLimits, Clients } from "./clients.js";
import type { Endpoint } from "./dial.js";
import { LinkError } from "./errors.js";
import { encodeFrame } from "./frames.js";
import { helloOf, type Terms } from "./handshake.js";
import { Listener } from "./listener.js";
import { type PeerEvents, PeerLink, type Route } from "./peer-link.js";
import type { HandshakeLimits } from "./pending-handshakes.js";
import { tlsOptions } from "./tls.js";
import { Turns } from "./turns.js";
import type { FrameLimits } from "./unfinished-frames.js";

export interface TransportEvents extends PeerEvents, ClientEvents {
  height(): number;
  /** An incoming connection was turned away. */
  onRefusal(error: LinkError, address: string | undefined): void;
}

export interface TransportOptions {
  readonly id: number;
  /** This replica's Ed25519 identity seed. */
  readonly seed: Uint8Array;
  readonly replicas: readonly Endpoint[];
  readonly terms: Terms;
  /** Messages of one route keep their order, but for light ones as they change connection. */
  routeOf(message: PeerMessage): Route;
  /** Whether a broadcast may wait a little for other frames. */
  isUnhurried?(message: PeerMessage): boolean;
  readonly events: TransportEvents;
  readonly lookup?: LookupFunction | undefined;
  readonly limits?: {
    readonly handshakes?: HandshakeLimits;
    readonly clients?: ClientLimits;
    readonly frames?: FrameLimits;
  };
}

/** A replica's whole network: its listener, its peers and its clients. */
export class Transport implements Network {
  readonly peers = new Map<number, PeerLink>();
  readonly clients: Clients;
  readonly turns = new Turns();
  private readonly listener: Listener;
  private beats: NodeJS.Timeout | undefined;
  /** The core often sends one message to several peers in a row. */
  private last: { message: PeerMessage; frame: Uint8Array } | undefined;

  constructor(private readonly options: TransportOptions) {
    const { id, events, lookup } = options;
    const { version } = options.terms;
    const { turns } = this;
    const tls = tlsOptions(options.seed);
    const hello = helloOf(options.terms, id, randomBytes(8));
    const context = createSecureContext(tls);
    const linkOptions = { self: id, context, hello, version, lookup, events, turns };
    for (const peer of options.replicas) {
      if (peer.id !== id) this.peers.set(peer.id, new PeerLink(peer, linkOptions));
    }
    this.clients = new Clients(events, turns, options.limits?.clients, options.limits?.frames);
    this.listener = new Listener({
      tls,
      hello,
      version,
      turns,
      handshakes: options.limits?.handshakes,
      height: () => events.height(),
      objection: (key, theirs) => this.objection(key, theirs),
      onRefusal: (error, address) => events.onRefusal(error, address),
      onOpen: (channel, key, { replica, incarnation }) => {
        if (replica === undefined) this.clients.accept(channel, key);
        else this.peers.get(replica)?.accept(channel, incarnation);
      },
    });
  }

  get handshakes(): number {
    return this.listener.handshakes.size;
  }

  /** Listens, then dials every peer for ever. No event comes before this resolves. */
  async start(address: Address): Promise<void> {
    await this.listener.listen(address);
    for (const peer of this.peers.values()) peer.dial();
    this.beats = setInterval(() => {
      for (const peer of this.peers.values()) peer.beat();
      this.clients.beat();
    }, BEAT_MS);
  }

  send(to: number, message: PeerMessage): void {
    const peer = this.peers.get(to);
    if (peer?.connections) peer.send(this.frameOf(message), this.options.routeOf(message));
  }

  broadcast(message: PeerMessage): void {
    const frame = this.frameOf(message);
    const route = this.options.routeOf(message);
    const unhurried = this.options.isUnhurried?.(message);
    for (const peer of this.peers.values()) peer.send(frame, route, unhurried);
  }

  reply(connection: number, message: ServerMessage): void {
    this.clients.reply(connection, message);
  }

  /** Stops or resumes reading from every peer and client. */
  hold(held: boolean): void {
    for (const peer of this.peers.values()) peer.hold(held);
    this.clients.hold(held);
  }

  close(): void {
    clearInterval(this.beats);
    this.listener.close();
    for (const peer of this.peers.values()) peer.close();
    this.clients.close();
  }

  private frameOf(message: PeerMessage): Uint8Array {
    if (this.last?.message !== message) {
      this.last = { message, frame: encodeFrame(PeerMessage, message) };
    }
    return this.last.frame;
  }

  private objection(key: Uint8Array, { replica }: Hello): LinkError | undefined {
    if (replica !== undefined) {
      if (equalBytes(key, this.peers.get(replica)?.peer.key)) return undefined;
      return new LinkError("wrong-key", "the cluster file does not pin that key for such a peer");
    }
    if (this.options.events.knowsClient(key)) return this.clients.objection(key);
    return new LinkError("unauthorized", "its key is unknown or revoked");
  }
}
