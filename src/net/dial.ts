import { connect, type LookupFunction, type Socket } from "node:net";
import { connect as connectTls, type SecureContext, type TLSSocket } from "node:tls";
import { equalBytes } from "../formats/bytes.js";
import type { Address } from "../formats/cluster/address.js";
import type { ClusterVersion } from "../formats/cluster/configuration.js";
import { type Hello, Verdict } from "../formats/generated/handshake.js";
import { Channel } from "./channel.js";
import { LinkError, socketFailure } from "./errors.js";
import {
  abbreviate,
  differenceOf,
  GREETING_BYTES_MAX,
  greetingFrame,
  HANDSHAKE_STEP_MS,
  objectionOf,
  readGreeting,
} from "./handshake.js";
import { findAddresses } from "./names.js";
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
  /** Of a replica's cluster file. */
  readonly version?: ClusterVersion | undefined;
  readonly lookup?: LookupFunction | undefined;
  /** Asked once the other end has proved its key, and before it learns who dials, with how long TLS took. */
  isWanted?(roundTripMs: number): boolean;
  /** Its sockets and timer do not keep the process alive. */
  readonly background?: boolean;
  /** Must attach a receiver to the channel before it returns. */
  onOpen(channel: Channel, theirs: Hello, height: number): void;
  onFailure(error: LinkError): void;
}

/**
 * A further address is tried at each tick, beside those that have not answered yet. Ticks are
 * counted, not time, so a process that was paused does not blame the other end.
 */
const TICK_MS = 500;
/** Packets may have been dropped for long; a new attempt beats TCP's growing pauses. */
const RECONNECT_TICKS = 6;
/** The sockets that one dial holds at once. */
export const ATTEMPTS_MAX = 3;

interface Attempt {
  readonly address: string;
  readonly wire: Socket;
}

/** Connects and shakes hands. Gives a function that abandons the attempt, without a callback. */
export function dial(options: DialOptions): () => void {
  const dialling = new Dial(options);
  return () => void dialling.settle();
}

/** Of a name's addresses, the first to prove the replica's key is greeted. */
class Dial {
  /** Oldest first. */
  private readonly attempts = new Set<Attempt>();
  private readonly ticker = setInterval(() => this.tick(), TICK_MS);
  private readonly withdraw: () => void;
  /** Undefined until the name is found. */
  private untried: string[] | undefined;
  /** Since a step was last begun: the lookup, a further address, TLS or the greeting. */
  private ticks = 0;
  private failure: LinkError | undefined;
  private settled = false;

  constructor(private readonly options: DialOptions) {
    if (options.background) this.ticker.unref();
    this.withdraw = findAddresses(
      options.to.host,
      (found) => {
        if ("message" in found) return this.fail(socketFailure(found));
        this.untried = [...found];
        this.advance();
      },
      options.lookup,
    );
  }

  settle(): boolean {
    clearInterval(this.ticker);
    this.withdraw();
    for (const attempt of this.attempts) this.drop(attempt);
    return !this.settled && (this.settled = true);
  }

  private fail(error: LinkError): void {
    if (this.settle()) this.options.onFailure(error);
  }

  private tick(): void {
    if (this.untried?.length) return this.advance();
    if (++this.ticks * TICK_MS >= HANDSHAKE_STEP_MS) {
      const what = this.untried ? "it did not answer" : "its name was not found";
      const late = new LinkError("unreachable", `${what} within ${HANDSHAKE_STEP_MS / 1000} s`);
      return this.fail(this.failure?.refused ? this.failure : late);
    }
    const attempts = [...this.attempts];
    const unanswered = attempts.every(({ wire }) => wire.connecting);
    if (attempts[0] && unanswered && this.ticks % RECONNECT_TICKS === 0) {
      this.attempt(attempts[0].address);
    }
  }

  private advance(): void {
    const address = this.untried?.shift();
    if (address !== undefined) {
      this.ticks = 0;
      this.attempt(address);
    } else if (this.attempts.size === 0) {
      this.fail(this.failure ?? new LinkError("unreachable", "its name has no address"));
    }
  }

  private attempt(address: string): void {
    const others = [...this.attempts];
    const stalest = others.find(({ wire }) => wire.connecting) ?? others[0];
    if (stalest && others.length >= ATTEMPTS_MAX) this.drop(stalest);
    const wire = connect({ host: address, port: this.options.to.port });
    if (this.options.background) wire.unref();
    const attempt = { address, wire };
    const onError = (error: Error): void => this.lose(attempt, socketFailure(error));
    this.attempts.add(attempt);
    wire.on("error", onError).once("connect", () => {
      this.ticks = 0;
      // No authority is involved: the key is compared below.
      const settings = { secureContext: this.options.context, rejectUnauthorized: false };
      const sinceMs = performance.now();
      const socket = connectTls({ ...settings, socket: wire });
      socket.on("error", onError).once("secureConnect", () => {
        this.greet(attempt, socket, performance.now() - sinceMs);
        // The channel now hears of errors, and knows if a refusal came before them.
        for (const layer of [wire, socket]) layer.off("error", onError).on("error", () => {});
      });
    });
  }

  private drop(attempt: Attempt): void {
    this.attempts.delete(attempt);
    attempt.wire.destroy();
  }

  private lose(attempt: Attempt, error: LinkError): void {
    if (!this.attempts.delete(attempt)) return;
    if (!this.failure?.refused) this.failure = error;
    this.advance();
  }

  private greet(attempt: Attempt, socket: TLSSocket, roundTripMs: number): void {
    if (!this.attempts.has(attempt)) return;
    const { options } = this;
    const { to, hello } = options;
    const key = provenKey(socket);
    const receiver = {
      onClose: (error: LinkError) => channel.whenFreed(() => this.lose(attempt, error)),
      onFrame: (frame: Buffer) => {
        const greeting = readGreeting(frame);
        if (greeting instanceof LinkError) return channel.close(greeting);
        const error =
          differenceOf(hello, greeting.hello, options.version) ?? objectionOf(greeting.verdict);
        if (error) return channel.close(error);
        this.attempts.delete(attempt);
        if (this.settle()) options.onOpen(channel, greeting.hello, greeting.height);
      },
    };
    const channel: Channel = new Channel(socket, GREETING_BYTES_MAX, receiver, attempt.wire);
    if (!equalBytes(key, to.key)) {
      // A Hello is public, and lets the operator at the other end see what is wrong. Nothing is read.
      channel.send(greetingFrame(hello, Verdict.VERDICT_WRONG_KEY));
      const detail = `its key is ${key ? abbreviate(key) : "missing"} and the cluster file pins ${abbreviate(to.key)}`;
      const advice = "the file is another cluster's, or the address is another replica's";
      return channel.part(new LinkError("wrong-key", `${detail}; ${advice}`));
    }
    if (options.isWanted?.(roundTripMs) === false) {
      return this.fail(new LinkError("closed", "the connection is no longer needed"));
    }
    this.untried = [];
    this.failure = undefined;
    this.ticks = 0;
    for (const other of this.attempts) if (other !== attempt) this.drop(other);
    channel.send(greetingFrame(hello, Verdict.VERDICT_ACCEPTED));
  }
}
