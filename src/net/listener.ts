import { once } from "node:events";
import type { Socket } from "node:net";
import { createServer, type SecureContextOptions, type Server, type TLSSocket } from "node:tls";
import type { Address } from "../formats/cluster/address.js";
import type { ClusterVersion } from "../formats/cluster/configuration.js";
import { type Hello, Verdict } from "../formats/generated/handshake.js";
import { Channel, type Receiver } from "./channel.js";
import { LinkError } from "./errors.js";
import {
  abbreviate,
  differenceOf,
  GREETING_BYTES_MAX,
  greetingFrame,
  HANDSHAKE_STEP_MS,
  objectionOf,
  readGreeting,
} from "./handshake.js";
import { PendingHandshakes, type HandshakeLimits } from "./pending-handshakes.js";
import { provenKey } from "./tls.js";
import { Share, type Turns } from "./turns.js";

/** Hundreds of clients on one host may connect at once. */
export const HANDSHAKE_LIMITS: HandshakeLimits = {
  total: 1024,
  perAddress: 512,
  stayMs: 3 * HANDSHAKE_STEP_MS,
};

const VERDICTS: Partial<Record<LinkError["code"], Verdict>> = {
  "wrong-key": Verdict.VERDICT_WRONG_KEY,
  unauthorized: Verdict.VERDICT_UNAUTHORIZED,
  busy: Verdict.VERDICT_BUSY,
};

export interface ListenerOptions {
  readonly tls: SecureContextOptions;
  readonly hello: Hello;
  /** Of a replica's cluster file. */
  readonly version?: ClusterVersion | undefined;
  readonly turns: Turns;
  readonly handshakes?: HandshakeLimits | undefined;
  /**
   * Gives, now or later, why the holder of `key` may not come in as what it says it is. If it may,
   * gives the height to tell it.
   */
  vet(key: Uint8Array, theirs: Hello, done: (outcome: LinkError | number) => void): void;
  /** Must attach a receiver to the channel before it returns. The channel is on hold. */
  onOpen(channel: Channel, key: Uint8Array, theirs: Hello): void;
  onRefusal(error: LinkError, address: string | undefined): void;
}

/** Accepts connections from peers and clients alike, and sees them through the handshake. */
export class Listener {
  readonly handshakes: PendingHandshakes;
  private readonly server: Server;
  /** Node gives no way from a TLS socket to the TCP socket under it but their addresses. */
  private readonly arrivals = new Map<string, Socket>();
  /** Anyone can make keys, so those who have not been let in are one party. */
  private readonly strangers: Share;

  constructor(private readonly options: ListenerOptions) {
    this.strangers = new Share(options.turns);
    this.handshakes = new PendingHandshakes(options.handshakes ?? HANDSHAKE_LIMITS, (reason) => {
      const error =
        reason === "slow"
          ? new LinkError("silent", "it did not finish its handshake in time")
          : new LinkError("busy", "too many handshakes were in progress");
      options.onRefusal(error, undefined);
    });
    this.server = createServer({ ...options.tls, requestCert: true, rejectUnauthorized: false });
    this.server.on("connection", (socket: Socket) => {
      const route = routeOf(socket);
      this.arrivals.set(route, socket);
      socket.once("close", () => {
        if (this.arrivals.get(route) === socket) this.arrivals.delete(route);
      });
      this.handshakes.enter(socket);
    });
    this.server.on("tlsClientError", (error: NodeJS.ErrnoException, socket) => {
      // A port probe connects and leaves; that is no refusal.
      if (error.code !== "ECONNRESET") {
        const detail = `its TLS handshake failed (${error.code ?? error.name})`;
        options.onRefusal(new LinkError("malformed", detail), socket.remoteAddress);
      }
      socket.destroy();
    });
    this.server.on("secureConnection", (socket) => this.greet(socket));
  }

  async listen({ host, port }: Address): Promise<void> {
    await once(this.server.listen({ host, port, backlog: HANDSHAKE_LIMITS.total }), "listening");
    // Running out of descriptors fails one accept; the listener itself goes on.
    this.server.on("error", (error: NodeJS.ErrnoException) => {
      this.options.onRefusal(new LinkError("busy", `accept failed (${error.code})`), undefined);
    });
  }

  close(): void {
    this.server.close();
    this.handshakes.close();
  }

  private greet(socket: TLSSocket): void {
    const { options } = this;
    const address = socket.remoteAddress;
    const arrival = this.arrivals.get(routeOf(socket));
    const key = provenKey(socket);
    const receiver: Receiver = {
      share: this.strangers,
      onClose(error) {
        if (error.code !== "closed" && error.code !== "unreachable") {
          options.onRefusal(error, address);
        }
      },
      onFrame: (frame) => {
        const greeting = readGreeting(frame);
        if (greeting instanceof LinkError) return channel.close(greeting);
        if (!key || !arrival) return;
        const { hello: theirs } = greeting;
        const mismatch =
          differenceOf(options.hello, theirs, options.version) ?? objectionOf(greeting.verdict);
        const refuse = (error: LinkError, verdict: Verdict = Verdict.VERDICT_MISMATCH): void => {
          channel.send(greetingFrame(options.hello, verdict));
          const who = theirs.replica === undefined ? "a client" : `replica ${theirs.replica}`;
          const detail = `the holder of key ${abbreviate(key)} came as ${who}: ${error.message}`;
          channel.part(new LinkError(error.code, detail));
        };
        if (mismatch) return refuse(mismatch);
        channel.hold(true);
        options.vet(key, theirs, (outcome) => {
          if (arrival.destroyed) channel.close(new LinkError("closed", "it has left"));
          if (channel.closed) return;
          if (outcome instanceof LinkError) return refuse(outcome, VERDICTS[outcome.code]);
          this.handshakes.leave(arrival);
          channel.send(greetingFrame(options.hello, Verdict.VERDICT_ACCEPTED, outcome));
          options.onOpen(channel, key, theirs);
        });
      },
    };
    const channel = new Channel(socket, GREETING_BYTES_MAX, receiver, arrival);
    if (!key) channel.close(new LinkError("wrong-key", "it showed no Ed25519 key"));
  }
}

function routeOf(socket: Socket): string {
  return `${socket.remoteAddress} ${socket.remotePort} ${socket.localAddress}`;
}
