/** A replica's listener, peers and clients, which deal in frames and know no message. */
import { randomBytes } from "node:crypto";
import type { LookupFunction } from "node:net";
import { createSecureContext } from "node:tls";
import { equalBytes, toKey } from "../formats/bytes.js";
import type { Address } from "../formats/cluster/address.js";
import type { Hello } from "../formats/generated/handshake.js";
import { BEAT_MS } from "./channel.js";
import { CLIENT_LIMITS, type ClientEvents, type ClientLimits, Clients } from "./clients.js";
import type { Endpoint } from "./dial.js";
import { LinkError } from "./errors.js";
import { helloOf, type Terms } from "./handshake.js";
import { HANDSHAKE_LIMITS, Listener } from "./listener.js";
import { type PeerEvents, PeerLink, type Route } from "./peer-link.js";
import type { HandshakeLimits } from "./pending-handshakes.js";
import { tlsOptions } from "./tls.js";
import type { Turns } from "./turns.js";
import type { FrameLimits } from "./unfinished-frames.js";

/** Each kind of connection gets this many even under a limit on descriptors that has no room. */
export const CONNECTIONS_MIN = 8;

export interface LinkEvents extends PeerEvents, ClientEvents {
  /** An incoming connection was turned away. */
  onRefusal(error: LinkError, address: string | undefined): void;
}

/** `sockets` and `clients.connections` may change while the links run. */
export interface LinkLimits {
  /** For clients and handshakes together. Handshakes may use what clients do not. */
  readonly sockets?: number | undefined;
  readonly handshakes?: HandshakeLimits | undefined;
  readonly clients?: ClientLimits | undefined;
  readonly frames?: FrameLimits | undefined;
}

export interface LinkSettings {
  readonly id: number;
  /** This replica's Ed25519 identity seed. */
  readonly seed: Uint8Array;
  readonly replicas: readonly Endpoint[];
  readonly terms: Terms;
  readonly limits?: LinkLimits;
}

export interface LinkOptions extends LinkSettings {
  readonly events: LinkEvents;
  readonly turns: Turns;
  readonly lookup?: LookupFunction | undefined;
}

export type Load = Readonly<
  Record<"connections" | "sentBytes" | "receivedBytes" | "queuedBytes", number>
>;
export type PeerFigures = Load & { readonly droppedFrames: number };

/** What the links show to metrics. */
export interface LinkFigures {
  readonly peers: ReadonlyMap<number, PeerFigures>;
  readonly clients: Load & { readonly unfinished: { readonly bytes: number } };
  readonly handshakes: number;
}

/**
 * The links, whichever thread they run on. A frame that is sent belongs to them. The sender may only
 * send it again, and only if no other has gone to a peer since.
 */
export interface FrameLinks {
  readonly figures: LinkFigures;
  /** Listens, then dials every peer for ever. No event comes before this resolves. */
  start(address: Address): Promise<void>;
  isUp(peer: number): boolean;
  send(to: number, frame: Uint8Array, route: Route): void;
  broadcast(frame: Uint8Array, route: Route, unhurried: boolean): void;
  reply(connection: number, frame: Uint8Array): void;
  /** Stops or resumes the frames from every peer and client. */
  hold(held: boolean): void;
  /** Drops what has not been flushed. */
  close(): void | Promise<void>;
}

/** The links, on the thread that makes them. */
export class Links implements FrameLinks {
  readonly peers = new Map<number, PeerLink>();
  readonly clients: Clients;
  private readonly listener: Listener;
  private beats: NodeJS.Timeout | undefined;

  constructor(options: LinkOptions) {
    const { id, events, lookup, turns, limits = {} } = options;
    const { version } = options.terms;
    const tls = tlsOptions(options.seed);
    const hello = helloOf(options.terms, id, randomBytes(8));
    const context = createSecureContext(tls);
    const linkOptions = { self: id, context, hello, version, lookup, events, turns };
    for (const peer of options.replicas) {
      if (peer.id !== id) this.peers.set(peer.id, new PeerLink(peer, linkOptions));
    }
    this.clients = new Clients(events, turns, limits.clients, limits.frames);
    this.listener = new Listener({
      tls,
      hello,
      version,
      turns,
      handshakes: handshakeLimits(limits, this.clients),
      vet: (key, theirs, done) =>
        events.inquire(theirs.replica === undefined ? [toKey(key)] : [], ([known], height) =>
          done(this.objection(key, theirs, known === true) ?? height),
        ),
      onRefusal: (error, address) => events.onRefusal(error, address),
      onOpen: (channel, key, { replica, incarnation }) => {
        if (replica === undefined) this.clients.accept(channel, key);
        else this.peers.get(replica)?.accept(channel, incarnation);
      },
    });
  }

  get figures(): LinkFigures {
    return { peers: this.peers, clients: this.clients, handshakes: this.listener.handshakes.size };
  }

  async start(address: Address): Promise<void> {
    await this.listener.listen(address);
    for (const peer of this.peers.values()) peer.dial();
    this.beats = setInterval(() => {
      for (const peer of this.peers.values()) peer.beat();
      this.clients.beat();
    }, BEAT_MS);
  }

  isUp(peer: number): boolean {
    return Boolean(this.peers.get(peer)?.connections);
  }

  send(to: number, frame: Uint8Array, route: Route): void {
    this.peers.get(to)?.send(frame, route);
  }

  broadcast(frame: Uint8Array, route: Route, unhurried: boolean): void {
    for (const peer of this.peers.values()) peer.send(frame, route, unhurried);
  }

  reply(connection: number, frame: Uint8Array): void {
    this.clients.reply(connection, frame);
  }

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

  private objection(key: Uint8Array, { replica }: Hello, known: boolean): LinkError | undefined {
    if (replica !== undefined) {
      if (equalBytes(key, this.peers.get(replica)?.peer.key)) return undefined;
      return new LinkError("wrong-key", "the cluster file does not pin that key for such a peer");
    }
    if (known) return this.clients.objection(key);
    return new LinkError("unauthorized", "its key is unknown or revoked");
  }
}

function handshakeLimits(limits: LinkLimits, clients: Clients): HandshakeLimits {
  const most = limits.handshakes ?? HANDSHAKE_LIMITS;
  return {
    ...most,
    get total(): number {
      const taken = Math.min(clients.descriptors, (limits.clients ?? CLIENT_LIMITS).connections);
      const left = Math.floor((limits.sockets ?? Infinity) - taken);
      return Math.min(most.total, Math.max(CONNECTIONS_MIN, left));
    },
  };
}
