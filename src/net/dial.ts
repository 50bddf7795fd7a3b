import type { LookupFunction } from "node:net";
import { connect, type SecureContext } from "node:tls";
import { equalBytes } from "../formats/bytes.js";
import type { Address } from "../formats/cluster/address.js";
import { type Hello, Verdict } from "../formats/generated/handshake.js";
import { Channel } from "./channel.js";
import { LinkError, socketFailure } from "./errors.js";
import {
  abbreviate,
  differenceOf,
  GREETING_BYTES_MAX,
  greetingFrame,
  HANDSHAKE_MS,
  objectionOf,
  readGreeting,
} from "./handshake.js";
import { provenKey } from "./tls.js";

/** A replica as the cluster file gives it. */
export interface Endpoint extends Address {
  readonly id: number;
  /** Its Ed25519 identity key. */
  readonly key: Uint8Array;
}

export interface DialOptions {
  readonly to: Endpoint;
  readonly context: SecureContext;
  readonly hello: Hello;
  readonly lookup?: LookupFunction | undefined;
  /** Must attach a receiver to the channel before it returns. */
  onOpen(channel: Channel, theirs: Hello, height: number): void;
  onFailure(error: LinkError): void;
}

/** Packets may have been dropped for long; a new attempt beats TCP's growing pauses. */
const CONNECT_MS = 3000;

/** Connects and shakes hands. Gives a function that abandons the attempt, without a callback. */
export function dial(options: DialOptions): () => void {
  const { to, hello, lookup } = options;
  const socket = connect({
    host: to.host,
    port: to.port,
    secureContext: options.context,
    // No authority is involved: the key is compared below.
    rejectUnauthorized: false,
    ...(lookup && { lookup }),
  });
  let settled = false;
  let connectTimer: NodeJS.Timeout | undefined;
  const timer = setTimeout(giveUp, HANDSHAKE_MS, HANDSHAKE_MS);

  function settle(): boolean {
    clearTimeout(timer);
    clearTimeout(connectTimer);
    return !settled && (settled = true);
  }
  function fail(error: LinkError): void {
    if (settle()) options.onFailure(error);
  }
  function giveUp(afterMs: number): void {
    socket.destroy();
    fail(new LinkError("unreachable", `it did not answer within ${afterMs / 1000} s`));
  }

  socket.once(
    "connectionAttempt",
    () => (connectTimer = setTimeout(giveUp, CONNECT_MS, CONNECT_MS)),
  );
  socket.once("connect", () => clearTimeout(connectTimer));
  socket.on("error", (error: Error) => fail(socketFailure(error)));
  socket.once("secureConnect", () => {
    const key = provenKey(socket);
    const channel: Channel = new Channel(socket, GREETING_BYTES_MAX, {
      onClose: fail,
      onFrame(frame) {
        const greeting = readGreeting(frame);
        if (greeting instanceof LinkError) return channel.close(greeting);
        const error = differenceOf(hello, greeting.hello) ?? objectionOf(greeting.verdict);
        if (error) channel.close(error);
        else if (settle()) options.onOpen(channel, greeting.hello, greeting.height);
      },
    });
    if (equalBytes(key, to.key))
      return channel.send(greetingFrame(hello, Verdict.VERDICT_ACCEPTED));
    // A Hello is public, and lets the operator at the other end see what is wrong. Nothing is read.
    channel.send(greetingFrame(hello, Verdict.VERDICT_WRONG_KEY));
    const detail = `its key is ${key ? abbreviate(key) : "missing"} and the cluster file pins ${abbreviate(to.key)}`;
    const advice = "the file is another cluster's, or the address is another replica's";
    channel.part(new LinkError("wrong-key", `${detail}; ${advice}`));
  });

  return () => {
    if (settle()) socket.destroy();
  };
}
