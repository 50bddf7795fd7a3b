import { fromKey, toKey } from "../formats/bytes.js";
import { decode } from "../formats/codec.js";
import { ClientMessage, NoticeCode, ServerMessage } from "../formats/generated/client.js";
import { CLIENT_FRAME_BYTES_MAX, KIB, SERVER_FRAME_BYTES_MAX } from "../formats/limits.js";
import type { Channel, Traffic } from "./channel.js";
import { LinkError } from "./errors.js";
import { encodeFrame } from "./frames.js";

export interface ClientLimits {
  readonly connections: number;
  readonly connectionsPerKey: number;
  /** Replies that one connection has not read. */
  readonly backlogBytes: number;
  /** The same over all connections that are behind. Past it, the furthest behind is closed. */
  readonly backlogBytesTotal: number;
}

const CLIENT_LIMITS: ClientLimits = {
  connections: 4096,
  connectionsPerKey: 1024,
  backlogBytes: 4 * SERVER_FRAME_BYTES_MAX,
  backlogBytesTotal: 32 * SERVER_FRAME_BYTES_MAX,
};
const BEHIND_BYTES = 64 * KIB;
/** Longer than for peers: a client's event loop belongs to someone else's program. */
const SILENT_BEATS_MAX = 30;

export interface ClientEvents {
  knowsClient(key: Uint8Array): boolean;
  onClientMessage(connection: number, key: Uint8Array, message: ClientMessage): void;
  onClientClosed(connection: number, error: LinkError): void;
}

/** The connections of clients that have been let in. */
export class Clients implements Traffic {
  sentBytes = 0;
  receivedBytes = 0;
  private readonly channels = new Map<number, Channel>();
  private readonly byKey = new Map<string, Set<Channel>>();
  private readonly behind = new Set<Channel>();
  private revoked = new Set<string>();
  private lastConnection = 0;
  private held = false;

  constructor(
    private readonly events: ClientEvents,
    private readonly limits = CLIENT_LIMITS,
  ) {}

  get connections(): number {
    return this.channels.size;
  }

  get queuedBytes(): number {
    let total = 0;
    for (const channel of this.channels.values()) total += channel.queuedBytes;
    return total;
  }

  objection(key: Uint8Array): LinkError | undefined {
    const { connections, connectionsPerKey } = this.limits;
    if (this.channels.size >= connections) {
      return new LinkError("busy", `the limit of ${connections} client connections is reached`);
    }
    if ((this.byKey.get(toKey(key))?.size ?? 0) >= connectionsPerKey) {
      return new LinkError(
        "busy",
        `its key has reached the limit of ${connectionsPerKey} connections`,
      );
    }
    return undefined;
  }

  accept(channel: Channel, key: Uint8Array): void {
    const connection = ++this.lastConnection;
    const siblings = this.byKey.get(toKey(key)) ?? new Set();
    this.byKey.set(toKey(key), siblings.add(channel));
    this.channels.set(connection, channel);
    channel.traffic = this;
    channel.hold(this.held);
    channel.attach(CLIENT_FRAME_BYTES_MAX, {
      onFrame: (frame) => {
        const message = decode(ClientMessage, frame);
        if (message) this.events.onClientMessage(connection, key, message);
        else channel.part(new LinkError("malformed", "the frame is malformed"));
      },
      farewell,
      onClose: (error) => {
        this.channels.delete(connection);
        this.behind.delete(channel);
        siblings.delete(channel);
        if (siblings.size === 0) this.byKey.delete(toKey(key));
        this.events.onClientClosed(connection, error);
      },
    });
  }

  /** A client that is closed for not reading loses nothing: it asks again and is answered. */
  reply(connection: number, message: ServerMessage): void {
    const channel = this.channels.get(connection);
    if (!channel) return;
    channel.send(encodeFrame(ServerMessage, message));
    if (channel.queuedBytes < BEHIND_BYTES) return;

    this.behind.add(channel);
    let furthest = channel;
    let total = 0;
    for (const other of this.behind) {
      total += other.queuedBytes;
      if (other.queuedBytes < BEHIND_BYTES) this.behind.delete(other);
      else if (other.queuedBytes > furthest.queuedBytes) furthest = other;
    }
    if (furthest.queuedBytes > this.limits.backlogBytes || total > this.limits.backlogBytesTotal) {
      this.behind.delete(furthest);
      furthest.close(new LinkError("backlog", "it does not read its replies"));
    }
  }

  hold(held: boolean): void {
    this.held = held;
    for (const channel of this.channels.values()) channel.hold(held);
  }

  beat(): void {
    for (const channel of this.channels.values()) channel.beat(SILENT_BEATS_MAX);
    // Asking, rather than being told, also finds a revocation that came in a state transfer. The
    // core refuses the key meanwhile, and the beat of grace lets its earlier requests be answered.
    const revoked = [...this.byKey.keys()].filter((key) => !this.events.knowsClient(fromKey(key)));
    for (const key of revoked.filter((key) => this.revoked.has(key))) {
      const error = new LinkError("unauthorized", "this client key has been revoked");
      for (const channel of this.byKey.get(key) ?? []) channel.part(error);
    }
    this.revoked = new Set(revoked);
  }

  close(): void {
    const error = new LinkError("closed", "this replica is stopping");
    for (const channel of this.channels.values()) channel.close(error);
  }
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
