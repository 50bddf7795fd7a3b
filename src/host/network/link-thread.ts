/** The main thread's side of links that run on the network thread. */
import { Worker } from "node:worker_threads";
import { defined } from "../../formats/assert.js";
import { fromKey } from "../../formats/bytes.js";
import type { Address } from "../../formats/cluster/address.js";
import { MIB } from "../../formats/limits.js";
import { LinkError, type LinkErrorCode } from "../../net/errors.js";
import type { FrameLinks, LinkFigures, LinkOptions, LinkSettings } from "../../net/links.js";
import type { Route } from "../../net/peer-link.js";
import { systemLookup } from "../../net/system-lookup.js";
import { Inbox, type Source } from "./inbox.js";
import { createPipe, type Head, PipeReader, PipeWriter } from "./pipe.js";
import {
  errorOf,
  type Failure,
  failureOf,
  News,
  type NewsNote,
  Order,
  type OrderNote,
  PULSE_MS,
  ROUTES,
  type Signal,
  type ThreadData,
} from "./talk.js";
import { KEY_WINDOW, PEER_WINDOW } from "./window.js";

/**
 * With this much handed over and not taken, the main thread waits, as it would for writes of its own.
 * What to drop and whom to close is then still decided in one place, by the links.
 */
const OVERFLOW_BYTES_MAX = 32 * MIB;
/** Both are counted, not timed, so a process that was paused does not blame its thread. */
const UNANSWERED_PULSES_MAX = 60_000 / PULSE_MS;
const WAITS_MAX = 30_000;
/** How long the thread has to write what was flushed, and end by itself. */
const CLOSING_MS = 2000;

const IDLE = { connections: 0, sentBytes: 0, receivedBytes: 0, queuedBytes: 0 };

interface Peer extends Source {
  readonly inbox: Inbox;
  up: boolean;
}

interface Account {
  readonly key: string;
  readonly inbox: Inbox;
  connections: number;
}

interface Connection extends Source {
  readonly account: Account;
}

export class LinkThread implements FrameLinks {
  /** As of the last pulse. */
  figures: LinkFigures;
  private readonly peers = new Map<number, Peer>();
  private readonly accounts = new Map<string, Account>();
  private readonly connections = new Map<number, Connection>();
  private readonly gate = { shut: false };
  private readonly orders: PipeWriter<OrderNote>;
  private readonly news: PipeReader<NewsNote>;
  private readonly farEnds: Pick<ThreadData, "orders" | "news">;
  private worker: Worker | undefined;
  private exited: Promise<unknown> | undefined;
  private pulses: NodeJS.Timeout | undefined;
  private unansweredPulses = 0;
  /** The thread has this one already. If it is long, it is no longer here. */
  private lastFrame: Uint8Array | undefined;
  private closed = false;

  constructor(
    private readonly options: LinkOptions,
    private readonly onFailure: (error: unknown) => void,
  ) {
    const [[ordersHere, orders], [news, newsHere]] = [createPipe(), createPipe()];
    this.farEnds = { orders, news };
    this.orders = new PipeWriter(ordersHere, () => this.worker?.postMessage(null));
    this.news = new PipeReader(newsHere, {
      onRecord: (head, frame, digest) => this.onFrame(head, frame, digest),
      onNote: (note) => this.onNote(note),
    });
    for (const { id } of options.replicas.filter(({ id }) => id !== options.id)) {
      this.peers.set(id, {
        inlet: options.events.peerInlet(id),
        inbox: new Inbox(options.turns, PEER_WINDOW, this.gate),
        tell: (frames) => this.order(Order.peerTaken, id, frames),
        up: false,
      });
    }
    this.figures = {
      peers: new Map([...this.peers.keys()].map((id) => [id, { ...IDLE, droppedFrames: 0 }])),
      clients: { ...IDLE, unfinished: { bytes: 0 } },
      handshakes: 0,
    };
  }

  async start(address: Address): Promise<void> {
    if (this.closed) return;
    const { orders, news } = this.farEnds;
    const workerData: ThreadData = { settings: settingsOf(this.options), address, orders, news };
    const transferList = [orders.parcels, news.parcels];
    const file = new URL("./worker.js", import.meta.url);
    const worker = (this.worker = new Worker(file, { workerData, transferList, execArgv: [] }));
    this.exited = new Promise((resolve) => worker.once("exit", resolve));
    worker.on("error", (error) => this.fail(error));
    worker.on("exit", () => this.fail(new Error("The network thread has ended")));
    const failure = await new Promise<Failure | undefined>((resolve) => {
      worker.on("exit", () => resolve(undefined));
      worker.on("message", (signal: Signal) =>
        signal ? resolve(signal.failure) : this.news.wake(),
      );
    });
    if (failure) throw errorOf(failure);
    if (!this.closed) this.pulses = setInterval(() => this.pulse(), PULSE_MS);
  }

  isUp(peer: number): boolean {
    return this.peers.get(peer)?.up ?? false;
  }

  send(to: number, frame: Uint8Array, route: Route): void {
    this.order(Order.send, to, ROUTES.indexOf(route), 0, this.unlessLast(frame));
  }

  broadcast(frame: Uint8Array, route: Route, unhurried: boolean): void {
    if (!this.pulses) return;
    const body = this.unlessLast(frame);
    this.order(Order.broadcast, 0, ROUTES.indexOf(route), Number(unhurried), body);
  }

  reply(connection: number, frame: Uint8Array): void {
    if (this.connections.has(connection)) this.order(Order.reply, connection, 0, 0, frame);
  }

  /** The thread need not know: it stops reading each party as that party's window fills. */
  hold(held: boolean): void {
    this.gate.shut = held || this.closed;
    for (const { inbox } of [...this.peers.values(), ...this.accounts.values()]) inbox.wake();
  }

  async close(): Promise<void> {
    this.closed = this.gate.shut = true;
    clearInterval(this.pulses);
    this.news.close();
    this.orders.close();
    const timer = setTimeout(() => void this.worker?.terminate(), CLOSING_MS);
    await this.exited;
    clearTimeout(timer);
    this.farEnds.orders.parcels.close();
  }

  private fail(error: unknown): void {
    if (this.closed) return;
    this.onFailure(error);
    void this.close();
  }

  private unlessLast(frame: Uint8Array): Uint8Array | undefined {
    return frame === this.lastFrame ? undefined : (this.lastFrame = frame);
  }

  private order(kind: number, subject: number, first = 0, second = 0, body?: Uint8Array): void {
    const { orders } = this;
    orders.write({ kind, subject, first, second }, body);
    for (let waits = 0; orders.overflowBytes > OVERFLOW_BYTES_MAX && !this.closed; waits++) {
      if (waits > WAITS_MAX) this.fail(stuck());
      else orders.awaitReader();
    }
  }

  private pulse(): void {
    if (++this.unansweredPulses > UNANSWERED_PULSES_MAX) return this.fail(stuck());
    const { sockets, clients } = this.options.limits ?? {};
    this.orders.note({ kind: "pulse", sockets, connections: clients?.connections });
  }

  private onFrame(head: Readonly<Head>, frame: Buffer, digest: Uint8Array | undefined): void {
    const known = digest && { start: head.first, length: head.second, digest };
    if (head.kind === News.peerFrame) {
      const peer = this.peer(head.subject);
      peer.inbox.addFrame(peer, frame, known);
    } else {
      const connection = this.connection(head.subject);
      connection.account.inbox.addFrame(connection, frame, known);
    }
  }

  private onNote(note: NewsNote): void {
    const { events } = this.options;
    switch (note.kind) {
      case "peer-up":
      case "peer-down": {
        const peer = this.peer(note.peer);
        return peer.inbox.addEvent(() => {
          peer.up = note.kind === "peer-up";
          if (peer.up) events.onPeerUp(note.peer);
          else events.onPeerDown(note.peer);
        });
      }
      case "peer-trouble":
        return this.peer(note.peer).inbox.addEvent(() =>
          events.onPeerTrouble(note.peer, linkError(note.failure)),
        );
      case "client-open":
        return this.openClient(note.connection, note.key);
      case "client-closed":
        return this.closeClient(note.connection, note.failure);
      case "refusal":
        return events.onRefusal(linkError(note.failure), note.address);
      case "inquiry":
        return events.inquire(note.keys, (known, height) =>
          this.orders.note({ kind: "answer", known, height }),
        );
      case "lookup":
        return this.lookUp(note);
      case "figures":
        this.unansweredPulses = 0;
        this.figures = note.figures;
    }
  }

  private peer(id: number): Peer {
    return defined(this.peers.get(id), "a peer");
  }

  private connection(id: number): Connection {
    return defined(this.connections.get(id), "a connection that was opened");
  }

  private openClient(id: number, key: string): void {
    const { events, turns } = this.options;
    const account = this.accounts.get(key) ?? {
      key,
      inbox: new Inbox(turns, KEY_WINDOW, this.gate),
      connections: 0,
    };
    account.connections++;
    this.accounts.set(key, account);
    this.connections.set(id, {
      account,
      inlet: events.clientInlet(id, fromKey(key)),
      tell: (frames) => this.order(Order.clientTaken, id, frames),
    });
  }

  private closeClient(id: number, failure: Failure<LinkErrorCode>): void {
    const connection = this.connection(id);
    const { account } = connection;
    account.inbox.addEvent(() => {
      account.inbox.settle(connection);
      this.order(Order.clientGone, id);
      this.connections.delete(id);
      if (--account.connections === 0) this.accounts.delete(account.key);
      this.options.events.onClientClosed(id, linkError(failure));
    });
  }

  /** A program's own resolver lives here, and the system's shares its limits with the process. */
  private lookUp({ lookup, host, options }: Extract<NewsNote, { kind: "lookup" }>): void {
    try {
      (this.options.lookup ?? systemLookup)(host, options, (error, answer) => {
        if (error) {
          return this.orders.note({ kind: "found", lookup, failure: failureOf(error), found: [] });
        }
        const found =
          typeof answer === "string"
            ? answer
            : answer.map(({ address, family }) => ({ address, family }));
        this.orders.note({ kind: "found", lookup, found });
      });
    } catch (error) {
      this.fail(error);
    }
  }
}

/** No more than the links need, since it must be cloned. */
function settingsOf({ id, seed, replicas, terms, limits = {} }: LinkOptions): LinkSettings {
  const { sockets, handshakes, clients, frames } = limits;
  const app = terms.app && { name: terms.app.name, version: terms.app.version };
  return {
    id,
    seed,
    replicas,
    terms: { ...terms, app },
    limits: { sockets, handshakes, clients, frames },
  };
}

function linkError({ code, message }: Failure<LinkErrorCode>): LinkError {
  return new LinkError(code, message);
}

function stuck(): Error {
  return new Error("The network thread does not answer");
}
