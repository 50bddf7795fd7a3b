/** A client's connection to one replica. */
import type { LookupFunction } from "node:net";
import { createSecureContext, type SecureContext } from "node:tls";
import { formatAddress } from "../formats/cluster/address.js";
import { decode } from "../formats/codec.js";
import { ClientMessage, ServerMessage } from "../formats/generated/client.js";
import { CLIENT_FRAME_BYTES_MAX, SERVER_FRAME_BYTES_MAX } from "../formats/limits.js";
import { BEAT_MS, type Channel } from "./channel.js";
import { dial, type Endpoint } from "./dial.js";
import { LinkError } from "./errors.js";
import { encodeFrame } from "./frames.js";
import { type AppIdentity, helloOf, packIn, plainName, type Terms } from "./handshake.js";
import { tlsOptions } from "./tls.js";

/** Room for a full pipeline of the largest requests. */
const QUEUE_BYTES_MAX = 32 * CLIENT_FRAME_BYTES_MAX;
/** Long, because a second dial soon shows whether a quiet connection is dead. */
const SILENT_BEATS_MAX = 20;

export type Credentials = SecureContext;

/** Make these once for a client key, from its 32-byte Ed25519 seed, and use them for every dial. */
export function createCredentials(seed: Uint8Array): Credentials {
  return createSecureContext(tlsOptions(seed));
}

export interface Welcome {
  /** The replica's own word on its last executed block. */
  readonly height: number;
  /** `pack` is the hash of a packed application, in hexadecimal. */
  readonly app: AppIdentity & { readonly pack?: string };
}

export interface ReplicaLinkOptions {
  readonly replica: Endpoint;
  readonly terms: Terms;
  readonly credentials: Credentials;
  readonly lookup?: LookupFunction | undefined;
  onOpen(welcome: Welcome): void;
  onMessage(message: ServerMessage): void;
  /** The dial failed or the connection ended. The message names the replica and the cause. */
  onClose(error: LinkError): void;
}

export interface ReplicaLink {
  /** False if the message was dropped: the link is not open, or its queue is full. */
  send(message: ClientMessage): boolean;
  /** No callback follows. */
  close(): void;
}

/** Makes one connection and never redials. No callback runs from within a call. */
export function dialReplica(options: ReplicaLinkOptions): ReplicaLink {
  const { replica } = options;
  let open: Channel | undefined;
  let beats: NodeJS.Timeout | undefined;
  let abandonProbe: (() => void) | undefined;
  let ended = false;

  function end(error?: LinkError): void {
    if (ended) return;
    ended = true;
    open = undefined;
    clearInterval(beats);
    abandonProbe?.();
    const where = `replica ${replica.id} at ${formatAddress(replica)}`;
    if (error) options.onClose(new LinkError(error.code, `${where}: ${error.message}`));
  }

  const target = {
    to: replica,
    context: options.credentials,
    hello: helloOf(options.terms),
    lookup: options.lookup,
  };

  /** An overloaded replica answers the old connection before a new one, or neither for a while. */
  function beat(channel: Channel): void {
    channel.beat(SILENT_BEATS_MAX);
    if (!channel.quiet) return;
    abandonProbe ??= dial({
      ...target,
      isWanted: () => false,
      onOpen: () => undefined,
      onFailure() {
        abandonProbe = undefined;
        if (channel.quiet) channel.close(new LinkError("silent", "the connection has gone dead"));
      },
    });
  }

  const abandon = dial({
    ...target,
    onFailure: end,
    onOpen(channel, theirs, height) {
      open = channel;
      beats = setInterval(beat, BEAT_MS, channel).unref();
      channel.attach(SERVER_FRAME_BYTES_MAX, {
        onClose: end,
        onFrame(frame) {
          const message = decode(ServerMessage, frame);
          if (message) options.onMessage(message);
          else channel.close(new LinkError("malformed", "it sent a malformed frame"));
        },
      });
      const pack = packIn(theirs);
      const app = {
        name: plainName(theirs.appName),
        version: theirs.appVersion,
        ...(pack && { pack }),
      };
      options.onOpen({ height, app });
    },
  });

  return {
    send(message) {
      if (!open || open.queuedBytes > QUEUE_BYTES_MAX) return false;
      open.send(encodeFrame(ClientMessage, message));
      return true;
    },
    close() {
      abandon();
      open?.close(new LinkError("closed", "the client closed the connection"));
      end();
    },
  };
}
