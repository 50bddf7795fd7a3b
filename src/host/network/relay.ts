/** The network thread's side: tells the main thread what the links bring, and sends for it. */
import type { LookupFunction } from "node:net";
import { defined } from "../../formats/assert.js";
import { NO_BYTES, toKey } from "../../formats/bytes.js";
import { decode, type Schema } from "../../formats/codec.js";
import { ClientMessage } from "../../formats/generated/client.js";
import { PeerMessage } from "../../formats/generated/peer.js";
import type { Inlet, Inquire } from "../../net/inlet.js";
import {
  type LinkEvents,
  type LinkFigures,
  Links,
  type LinkSettings,
  type Load,
} from "../../net/links.js";
import { Turns } from "../../net/turns.js";
import { digestOf, hashedOfClient, hashedOfPeer } from "./digests.js";
import { type Head, kept, type PipeWriter } from "./pipe.js";
import { errorOf, failureOf, News, type NewsNote, Order, type OrderNote, ROUTES } from "./talk.js";
import { KEY_WINDOW, PEER_WINDOW, Window } from "./window.js";

/** A key keeps its window until the main thread is done with all of its connections. */
interface KeyWindow {
  readonly key: string;
  readonly window: Window;
  connections: number;
}

export class Relay {
  readonly links: Links;
  private readonly limits;
  private readonly peers = new Map<number, Window>();
  private readonly keys = new Map<string, KeyWindow>();
  private readonly connections = new Map<number, KeyWindow>();
  private readonly inquiries: Parameters<Inquire>[1][] = [];
  private readonly lookups = new Map<number, Parameters<LookupFunction>[2]>();
  private lastLookup = 0;
  private lastFrame: Uint8Array = NO_BYTES;

  constructor(
    settings: LinkSettings,
    private readonly news: PipeWriter<NewsNote>,
  ) {
    const { clients } = settings.limits ?? {};
    const limits = (this.limits = { ...settings.limits, clients: clients && { ...clients } });
    const lookup: LookupFunction = (host, options, done) => {
      this.lookups.set(++this.lastLookup, done);
      news.note({ kind: "lookup", lookup: this.lastLookup, host, options });
    };
    const events = this.events();
    this.links = new Links({ ...settings, limits, lookup, events, turns: new Turns() });
  }

  onRecord({ kind, subject, first, second }: Readonly<Head>, body: Buffer): void {
    const { links } = this;
    switch (kind) {
      case Order.send:
      case Order.broadcast: {
        if (body.length > 0) this.lastFrame = kept(body);
        const route = defined(ROUTES[first], "a route");
        if (kind === Order.send) return links.send(subject, this.lastFrame, route);
        return links.broadcast(this.lastFrame, route, second === 1);
      }
      case Order.reply:
        return links.reply(subject, kept(body));
      case Order.peerTaken:
        return this.peers.get(subject)?.leave(first);
      case Order.clientTaken:
        return this.connections.get(subject)?.window.leave(first);
      case Order.clientGone: {
        const owner = defined(this.connections.get(subject), "a connection that was opened");
        this.connections.delete(subject);
        if (--owner.connections === 0) this.keys.delete(owner.key);
      }
    }
  }

  onNote(note: OrderNote): void {
    const { limits } = this;
    switch (note.kind) {
      case "pulse":
        limits.sockets = note.sockets;
        if (limits.clients && note.connections) limits.clients.connections = note.connections;
        return this.news.note({ kind: "figures", figures: plain(this.links.figures) });
      case "answer":
        return this.inquiries.shift()?.(note.known, note.height);
      case "found": {
        const done = this.lookups.get(note.lookup);
        this.lookups.delete(note.lookup);
        return done?.(note.failure ? errorOf(note.failure) : null, note.found);
      }
    }
  }

  private events(): LinkEvents {
    const { news } = this;
    return {
      onPeerUp: (peer) => news.note({ kind: "peer-up", peer }),
      onPeerDown: (peer) => news.note({ kind: "peer-down", peer }),
      onPeerTrouble: (peer, error) =>
        news.note({ kind: "peer-trouble", peer, failure: failureOf(error) }),
      onRefusal: (error, address) =>
        news.note({ kind: "refusal", failure: failureOf(error), address }),
      onClientClosed: (connection, error) => {
        this.connections.get(connection)?.window.sweep();
        news.note({ kind: "client-closed", connection, failure: failureOf(error) });
      },
      inquire: (keys, done) => {
        this.inquiries.push(done);
        news.note({ kind: "inquiry", keys });
      },
      peerInlet: (peer) => {
        const window = this.peers.get(peer) ?? new Window(PEER_WINDOW);
        this.peers.set(peer, window);
        window.sweep();
        return this.inlet(News.peerFrame, peer, window, PeerMessage, hashedOfPeer);
      },
      clientInlet: (connection, bytes) => {
        const key = toKey(bytes);
        const owner = this.keys.get(key) ?? { key, window: new Window(KEY_WINDOW), connections: 0 };
        owner.connections++;
        this.keys.set(key, owner);
        this.connections.set(connection, owner);
        news.note({ kind: "client-open", connection, key });
        return this.inlet(
          News.clientFrame,
          connection,
          owner.window,
          ClientMessage,
          hashedOfClient,
        );
      },
    };
  }

  /** A frame is decoded here too, to find what to hash. So a malformed one goes no further. */
  private inlet<T>(
    kind: number,
    subject: number,
    window: Window,
    schema: Schema<T>,
    hashedOf: (message: T) => Uint8Array | undefined,
  ): Inlet {
    return {
      hasRoomFor: (channel) => window.hasRoomFor(channel),
      afterLast: (done) => window.afterLast(done),
      take: (frame) => {
        const message = decode(schema, frame);
        if (message === undefined) return false;
        const known = digestOf(frame, hashedOf(message));
        const head = { kind, subject, first: known?.start ?? 0, second: known?.length ?? 0 };
        window.enter(frame.length);
        this.news.write(head, frame, known?.digest);
        return true;
      },
    };
  }
}

function plain({ peers, clients, handshakes }: LinkFigures): LinkFigures {
  const load = ({ connections, sentBytes, receivedBytes, queuedBytes }: Load): Load => ({
    connections,
    sentBytes,
    receivedBytes,
    queuedBytes,
  });
  return {
    peers: new Map(
      [...peers].map(([id, peer]) => [id, { ...load(peer), droppedFrames: peer.droppedFrames }]),
    ),
    clients: { ...load(clients), unfinished: { bytes: clients.unfinished.bytes } },
    handshakes,
  };
}
