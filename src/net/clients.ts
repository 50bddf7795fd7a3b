import { toKey } from "../formats/bytes.js";
import { NoticeCode, ServerMessage } from "../formats/generated/client.js";
import { CLIENT_FRAME_BYTES_MAX, SERVER_FRAME_BYTES_MAX } from "../formats/limits.js";
import type { Channel, Traffic } from "./channel.js";
import { LinkError } from "./errors.js";
import { encodeFrame } from "./frames.js";
import type { Inlet, Inquire } from "./inlet.js";
import { Share, type Turns } from "./turns.js";
import { type FrameLimits, UnfinishedFrames } from "./unfinished-frames.js";

export interface ClientLimits {
  readonly connections: number;
  readonly connectionsPerKey: number;
  /** Replies that one connection has not read. Past it, the connection is closed. */
  readonly backlogBytes: number;
  /** The same over all connections. Past it, the key with the most loses its furthest behind. */
  readonly backlogBytesTotal: number;
}

export const CLIENT_LIMITS: ClientLimits = {
  connections: 4096,
  connectionsPerKey: 1024,
  backlogBytes: 4 * SERVER_FRAME_BYTES_MAX,
  backlogBytesTotal: 32 * SERVER_FRAME_BYTES_MAX,
};
/**
 * At this part of a limit on replies, a connection or a key is not read until it has taken them. So
 * a client on a thin link is slowed long before it would be closed.
 */
const WAIT_PART = 1 / 4;
/** Longer than for peers: a client's event loop belongs to someone else's program. */
const SILENT_BEATS_MAX = 30;

export interface ClientEvents {
  readonly inquire: Inquire;
  clientInlet(connection: number, key: Uint8Array): Inlet;
  onClientClosed(connection: number, error: LinkError): void;
}

/** What one key holds here. */
interface Account {
  readonly key: string;
  readonly share: Share;
  /** Oldest first. One that is being parted from counts until its descriptor is free. */
  readonly connections: Set<Connection>;
  backlogBytes: number;
}

interface Connection {
  readonly channel: Channel;
  readonly account: Account;
  backlogBytes: number;
}

/** The connections of clients that have been let in. */
export class Clients implements Traffic {
  sentBytes = 0;
  receivedBytes = 0;
  queuedBytes = 0;
  descriptors = 0;
  readonly unfinished: UnfinishedFrames;
  private readonly open = new Map<number, Connection>();
  private readonly accounts = new Map<string, Account>();
  private revoked = new Set<string>();
  private lastConnection = 0;
  private held = false;
  private inquiring = false;

  constructor(
    private readonly events: ClientEvents,
    private readonly turns: Turns,
    private readonly limits = CLIENT_LIMITS,
    frameLimits?: FrameLimits,
  ) {
    this.unfinished = new UnfinishedFrames(frameLimits);
  }

  get connections(): number {
    return this.open.size;
  }

  /** A key may use room that nobody else wants, and gives it up to a key that has less. */
  objection(key: Uint8Array): LinkError | undefined {
    const { connections, connectionsPerKey } = this.limits;
    const own = this.accounts.get(toKey(key))?.connections.size ?? 0;
    if (own >= connectionsPerKey) {
      const detail = `its key has reached the limit of ${connectionsPerKey} connections`;
      return new LinkError("busy", detail);
    }
    if (this.descriptors < connections) return undefined;
    if ((this.mostConnected()?.connections.size ?? 0) > own + 1) return undefined;
    return new LinkError("busy", `the limit of ${connections} client connections is reached`);
  }

  accept(channel: Channel, key: Uint8Array): void {
    const { events, unfinished } = this;
    if (this.descriptors >= this.limits.connections) {
      const newest = [...(this.mostConnected()?.connections ?? [])].at(-1);
      if (newest) this.evict(newest, new LinkError("busy", "a key with fewer needed its place"));
    }
    const id = ++this.lastConnection;
    const account = this.accountOf(toKey(key));
    const connection: Connection = { channel, account, backlogBytes: 0 };
    account.connections.add(connection);
    this.open.set(id, connection);
    this.descriptors++;
    channel.traffic = this;
    const inlet = events.clientInlet(id, key);
    channel.attach(CLIENT_FRAME_BYTES_MAX, {
      share: account.share,
      mayRead: () => this.mayRead(connection) && (inlet.hasRoomFor?.(channel) ?? true),
      mayKeep: (bytes) => unfinished.claim(channel, account, bytes),
      onFrame(frame) {
        const free = unfinished.finish(channel);
        const taken = inlet.take(frame);
        if (free && taken && inlet.afterLast) inlet.afterLast(free);
        else free?.();
        if (!taken) channel.part(new LinkError("malformed", "the frame is malformed"));
      },
      onWritten: () => {
        this.countBacklog(connection);
        if (this.mayRead(connection)) channel.wake();
      },
      farewell,
      onClose: (error) => {
        this.open.delete(id);
        unfinished.finish(channel)?.();
        channel.whenFreed(() => this.free(connection));
        events.onClientClosed(id, error);
      },
    });
    channel.hold(this.held);
  }

  /** A client that is closed for not reading loses nothing: it asks again and is answered. */
  reply(id: number, frame: Uint8Array): void {
    const connection = this.open.get(id);
    if (!connection) return;
    connection.channel.send(frame);
    this.countBacklog(connection);
    const { backlogBytes, backlogBytesTotal } = this.limits;
    if (connection.backlogBytes > backlogBytes) this.evict(connection, unread());
    while (this.queuedBytes > backlogBytesTotal) {
      const account = greatest(this.accounts.values(), (one) => one.backlogBytes);
      const furthest = greatest(account?.connections ?? [], (one) => one.backlogBytes);
      if (!furthest) return;
      this.evict(furthest, unread());
    }
  }

  hold(held: boolean): void {
    this.held = held;
    for (const { channel } of this.open.values()) channel.hold(held);
  }

  beat(): void {
    for (const { channel } of this.open.values()) channel.beat(SILENT_BEATS_MAX);
    this.unfinished.beat();
    // Asking, rather than being told, also finds a revocation that came in a state transfer. The
    // core refuses the key meanwhile, and the beat of grace lets its earlier requests be answered.
    if (this.inquiring) return;
    this.inquiring = true;
    const keys = [...this.accounts.keys()];
    this.events.inquire(keys, (known) => {
      this.inquiring = false;
      this.partFrom(keys.filter((_, i) => !known[i]));
    });
  }

  close(): void {
    const error = new LinkError("closed", "this replica is stopping");
    for (const { channel } of this.open.values()) channel.close(error);
  }

  private partFrom(revoked: readonly string[]): void {
    for (const key of revoked.filter((key) => this.revoked.has(key))) {
      const error = new LinkError("unauthorized", "this client key has been revoked");
      for (const { channel } of this.accounts.get(key)?.connections ?? []) channel.part(error);
    }
    this.revoked = new Set(revoked);
  }

  private accountOf(key: string): Account {
    let account = this.accounts.get(key);
    if (!account) {
      account = { key, share: new Share(this.turns), connections: new Set(), backlogBytes: 0 };
      this.accounts.set(key, account);
    }
    return account;
  }

  private mostConnected(): Account | undefined {
    return greatest(this.accounts.values(), ({ connections }) => connections.size);
  }

  /** A connection that has taken all of its replies does not wait for the rest of its key's. */
  private mayRead({ backlogBytes: own, account }: Connection): boolean {
    const { backlogBytes, backlogBytesTotal } = this.limits;
    if (own === 0) return true;
    return own < WAIT_PART * backlogBytes && account.backlogBytes < WAIT_PART * backlogBytesTotal;
  }

  private countBacklog(connection: Connection): void {
    const { account, channel } = connection;
    const bytes = account.connections.has(connection) ? channel.queuedBytes : 0;
    account.backlogBytes += bytes - connection.backlogBytes;
    this.queuedBytes += bytes - connection.backlogBytes;
    connection.backlogBytes = bytes;
  }

  private evict(connection: Connection, error: LinkError): void {
    connection.channel.close(error);
    this.free(connection);
  }

  private free(connection: Connection): void {
    const { account } = connection;
    if (!account.connections.delete(connection)) return;
    this.descriptors--;
    this.countBacklog(connection);
    if (account.connections.size === 0) this.accounts.delete(account.key);
  }
}

function greatest<T>(items: Iterable<T>, sizeOf: (item: T) => number): T | undefined {
  let found: T | undefined;
  for (const item of items) if (found === undefined || sizeOf(item) > sizeOf(found)) found = item;
  return found;
}

function unread(): LinkError {
  return new LinkError("backlog", "it does not read its replies");
}

/** A Notice that names no request is about the connection. */
function farewell(error: LinkError): Uint8Array {
  const code =
    error.code === "unauthorized"
      ? NoticeCode.NOTICE_CODE_UNAUTHORIZED
      : NoticeCode.NOTICE_CODE_INVALID;
  const value = { request: new Uint8Array(0), code, detail: error.message, coordinator: 0 };
  return encodeFrame(ServerMessage, { body: { $case: "notice", value } });
}
