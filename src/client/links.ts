/** A client's connections: at most one to each replica, made when something is sent to it. */
import { defined } from "../formats/assert.js";
import { formatAddress } from "../formats/cluster/address.js";
import type { Cluster } from "../formats/cluster/cluster.js";
import type { ClientMessage, ServerMessage } from "../formats/generated/client.js";
import {
  type Credentials,
  dialReplica,
  type ReplicaLink,
  type ReplicaLinkOptions,
  type Welcome,
} from "../net/client-link.js";
import { LinkError } from "../net/errors.js";
import { takeTurn } from "./handshakes.js";

export interface LinkEvents {
  onOpen(replica: number, welcome: Welcome): void;
  onMessage(replica: number, message: ServerMessage): void;
  /** Whatever was sent on the connection may be lost. */
  onClose(replica: number, error: LinkError): void;
}

interface Connection {
  readonly link: ReplicaLink;
  /** What waits for the handshake. Undefined after it. */
  early: ClientMessage[] | undefined;
  overflowed: boolean;
}

const EARLY_MESSAGES_MAX = 256;

function dialInTurn(options: ReplicaLinkOptions): ReplicaLink {
  let link: ReplicaLink | undefined;
  const endTurn = takeTurn(formatAddress(options.replica), () => {
    link = dialReplica({
      ...options,
      onOpen(welcome) {
        endTurn();
        options.onOpen(welcome);
      },
      onClose(error) {
        endTurn();
        options.onClose(error);
      },
    });
  });
  return {
    send: (message) => link?.send(message) ?? false,
    close() {
      link?.close();
      endTurn();
    },
  };
}

export class Links {
  private readonly connections = new Map<number, Connection>();
  private closed = false;

  constructor(
    private readonly cluster: Cluster,
    private readonly credentials: Credentials,
    private readonly events: LinkEvents,
    /** Nothing is sent to a replica that runs an application of another name. */
    private readonly appName?: string,
  ) {}

  /** No event is raised from within this call. */
  send(replica: number, message: ClientMessage): void {
    if (this.closed) return;
    const connection = this.connections.get(replica) ?? this.dial(replica);
    const { early, link } = connection;
    if (connection.overflowed) return;
    if (early ? early.push(message) <= EARLY_MESSAGES_MAX : link.send(message)) return;
    // Sending later messages past a lost one would only have them refused as out of order.
    connection.overflowed = true;
    link.close();
    queueMicrotask(() => {
      this.end(replica, new LinkError("backlog", `replica ${replica} is not taking what is sent`));
    });
  }

  /** Raises no event. The next message dials again. */
  hangUp(replica: number): void {
    this.connections.get(replica)?.link.close();
    this.connections.delete(replica);
  }

  close(): void {
    this.closed = true;
    for (const { link } of this.connections.values()) link.close();
    this.connections.clear();
  }

  private end(replica: number, error: LinkError): void {
    if (this.connections.delete(replica)) this.events.onClose(replica, error);
  }

  private dial(id: number): Connection {
    const { cluster, credentials, events } = this;
    const { address, identityKey } = defined(cluster.replicas[id], "the replica to dial");
    const link = dialInTurn({
      replica: { id, ...address, key: identityKey },
      terms: { fingerprint: cluster.domain.cluster, protocol: cluster.protocol },
      credentials,
      onOpen: (welcome) => {
        const { name } = welcome.app;
        if (name !== (this.appName ?? name)) {
          link.close();
          const detail = `it runs "${name}", not "${this.appName}"; call that with client.submit`;
          return this.end(id, new LinkError("application", `replica ${id}: ${detail}`));
        }
        const { early = [] } = connection;
        connection.early = undefined;
        for (const message of early) this.send(id, message);
        events.onOpen(id, welcome);
      },
      onMessage: (message) => events.onMessage(id, message),
      onClose: (error) => this.end(id, error),
    });
    const connection: Connection = { link, early: [], overflowed: false };
    this.connections.set(id, connection);
    return connection;
  }
}
