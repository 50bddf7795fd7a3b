/** What the main thread and the network thread say to each other. */
import type { LookupAddress, LookupOptions } from "node:dns";
import type { Address } from "../../formats/cluster/address.js";
import type { LinkErrorCode } from "../../net/errors.js";
import type { LinkFigures, LinkSettings } from "../../net/links.js";
import type { Route } from "../../net/peer-link.js";
import type { PipeEnd } from "./pipe.js";

/** How often the main thread shows that it runs, and gets the figures in return. */
export const PULSE_MS = 250;

export interface ThreadData {
  readonly settings: LinkSettings;
  readonly address: Address;
  readonly orders: PipeEnd;
  readonly news: PipeEnd;
}

/** An error loses its code when it is cloned. */
export interface Failure<Code = string | undefined> {
  readonly code: Code;
  readonly message: string;
}

/** On the worker's own port: a bell for the pipe, or how listening went. */
export type Signal = null | { readonly failure: Failure | undefined };

export const ROUTES: readonly Route[] = ["control", "bulk", "light"];

/** Records for the network thread. The subject is a peer or a client connection. */
export const Order = {
  /** `first` is an index into ROUTES. Without a body, the frame is the last one for a peer. */
  send: 0,
  /** The same, and `second` is 1 if it is unhurried. */
  broadcast: 1,
  reply: 2,
  /** The main thread has taken `first` more frames of this peer, or of this connection's key. */
  peerTaken: 3,
  clientTaken: 4,
  /** The main thread has heard that this connection is closed, and will not name it again. */
  clientGone: 5,
} as const;

export type OrderNote =
  | { kind: "pulse"; sockets: number | undefined; connections: number | undefined }
  | { kind: "answer"; known: readonly boolean[]; height: number }
  | { kind: "found"; lookup: number; failure?: Failure; found: string | LookupAddress[] };

/**
 * Records for the main thread: well-formed frames. A record's extra bytes are the SHA-256 of the
 * `second` bytes that begin at `first`.
 */
export const News = { peerFrame: 0, clientFrame: 1 } as const;

export type NewsNote =
  | { kind: "peer-up" | "peer-down"; peer: number }
  | { kind: "peer-trouble"; peer: number; failure: Failure<LinkErrorCode> }
  | { kind: "client-open"; connection: number; key: string }
  | { kind: "client-closed"; connection: number; failure: Failure<LinkErrorCode> }
  | { kind: "refusal"; failure: Failure<LinkErrorCode>; address: string | undefined }
  /** Inquiries are answered in order. */
  | { kind: "inquiry"; keys: readonly string[] }
  | { kind: "lookup"; lookup: number; host: string; options: LookupOptions }
  | { kind: "figures"; figures: LinkFigures };

export function failureOf<Code>(error: { code?: Code; message: string }): Failure<Code> {
  return { code: error.code as Code, message: error.message };
}

export function errorOf({ code, message }: Failure): NodeJS.ErrnoException {
  return Object.assign(new Error(message), code === undefined ? {} : { code });
}
