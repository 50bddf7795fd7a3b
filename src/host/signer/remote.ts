/**
 * A replica's end of the socket to `destiny signer`. After a break it asks again, in order, for all
 * that went unanswered. ThreshSign repeats its last shares, so a call that did arrive is not lost.
 */
import { connect, type Socket } from "node:net";
import { equalBytes } from "../../formats/bytes.js";
import { ConfigError } from "../../formats/cluster/fields.js";
import { decode } from "../../formats/codec.js";
import { SignerAnswer, SignerCall, SignerHello } from "../../formats/generated/signer.js";
import { encodeFrame } from "../../net/frames.js";
import type { ReplicaSettings } from "../directories/replica-dir.js";
import { CallingSigner, type Settle } from "./calls.js";
import { LOCKED_WARNING, type OpenSigner, type SignerEvents } from "./handle.js";
import { instancesOf } from "./local.js";
import {
  checkSocketPath,
  IN_FLIGHT_MAX,
  readFrames,
  SOCKET_VERSION,
  writeFrame,
} from "./socket.js";

/**
 * A full pipeline on each instance of the largest cluster, twice over. Past this the oldest calls
 * are refused as stale: a vote that has waited so long is of no use, and losing one is always safe.
 */
export const WAITING_MAX = 16 * IN_FLIGHT_MAX;
const REDIAL_MS = { first: 10, max: 250 };
const HELLO_TIMEOUT_MS = 2000;
const NO_ANSWER: SignerAnswer = { locked: false, output: undefined, certificate: undefined };

interface Call {
  readonly frame: Uint8Array;
  readonly settle: Settle;
}

class RemoteSigner extends CallingSigner implements OpenSigner {
  readonly signer = this;
  readonly #replica: ReplicaSettings;
  readonly #path: string;
  readonly #events: SignerEvents;
  /** Unanswered, oldest first. The first `#sent` went out on the present connection. */
  readonly #calls: Call[] = [];
  #sent = 0;
  /** Answers still to come on this connection for calls that were given up. */
  #abandoned = 0;
  #socket: Socket | undefined;
  #state: ReturnType<OpenSigner["state"]> = "unreachable";
  #flushDue = false;
  #closed = false;
  #redialMs = REDIAL_MS.first;
  #redial: NodeJS.Timeout | undefined;
  #lastWarning: string | undefined;

  constructor(replica: ReplicaSettings, path: string, events: SignerEvents) {
    super(instancesOf(replica));
    this.#replica = replica;
    this.#path = path;
    this.#events = events;
  }

  state(): ReturnType<OpenSigner["state"]> {
    return this.#state;
  }

  protected send(call: SignerCall, settle: Settle): void {
    if (this.#closed) return;
    this.#calls.push({ frame: encodeFrame(SignerCall, call), settle });
    this.#flushSoon();
  }

  #flushSoon(): void {
    if (this.#flushDue) return;
    this.#flushDue = true;
    process.nextTick(() => {
      this.#flushDue = false;
      this.#flush();
    });
  }

  #flush(): void {
    for (const call of this.#calls.splice(0, Math.max(0, this.#calls.length - WAITING_MAX))) {
      if (this.#sent > 0) {
        this.#sent--;
        this.#abandoned++;
      }
      if (!this.#closed) call.settle(NO_ANSWER);
    }
    if (this.#state === "unreachable" || !this.#socket?.writable) return;
    for (const { frame } of this.#calls.slice(this.#sent, IN_FLIGHT_MAX - this.#abandoned)) {
      writeFrame(this.#socket, frame);
      this.#sent++;
    }
  }

  /** Tries until closed. `onOutcome` hears how this one attempt went. */
  dial(onOutcome?: (error?: Error) => void): void {
    const socket = (this.#socket = connect(this.#path));
    let failure = new Error("it closed the connection");
    socket.setTimeout(HELLO_TIMEOUT_MS, () => socket.destroy(new Error("it does not answer")));
    readFrames(socket, (frame) => {
      if (this.#state !== "unreachable") return this.#onAnswer(frame);
      const error = this.#onHello(frame);
      socket.setTimeout(0);
      if (error === undefined) onOutcome?.();
      return error;
    });
    socket.on("error", (error) => (failure = error));
    socket.on("close", () => {
      this.#state = "unreachable";
      this.#sent = this.#abandoned = 0;
      onOutcome?.(failure);
      if (this.#closed) return;
      this.#warn('cannot reach the signer, so votes wait: is "destiny signer" running?', failure);
      this.#redial = setTimeout(() => this.dial(), this.#redialMs);
      this.#redialMs = Math.min(2 * this.#redialMs, REDIAL_MS.max);
    });
  }

  #onHello(frame: Uint8Array): Error | undefined {
    const { id, cluster, clusterFile } = this.#replica;
    const hello = decode(SignerHello, frame);
    const refusal = (what: string): Error =>
      new ConfigError(`The signer at ${this.#path} ${what}. Check signerSocket in replica.json.`);
    if (hello === undefined) return refusal("sent something that is not a greeting");
    if (hello.version !== SOCKET_VERSION) {
      return new ConfigError(
        `The signer at ${this.#path} speaks version ${hello.version}, and this replica version ` +
          `${SOCKET_VERSION}. Run both from one release of destiny-bft.`,
      );
    }
    if (!equalBytes(hello.cluster, cluster.domain.cluster)) {
      return refusal(`belongs to another cluster than ${clusterFile}`);
    }
    if (hello.replica !== id) return refusal(`belongs to replica ${hello.replica}, not ${id}`);
    this.#state = hello.locked ? "locked" : "ready";
    this.#lastWarning = undefined;
    if (hello.locked) this.#warn(LOCKED_WARNING, new Error("the signer's log says why"));
    this.#flushSoon();
    return undefined;
  }

  #onAnswer(frame: Uint8Array): Error | undefined {
    const answer = decode(SignerAnswer, frame);
    if (answer === undefined || this.#sent + this.#abandoned === 0) {
      return new Error("it sent a malformed answer");
    }
    this.#redialMs = REDIAL_MS.first;
    if (answer.locked) this.#state = "locked";
    if (this.#calls.length > this.#sent) this.#flushSoon();
    if (this.#abandoned > 0) {
      this.#abandoned--;
    } else {
      this.#sent--;
      this.#calls.shift()?.settle(answer);
    }
    return undefined;
  }

  #warn(message: string, { message: cause }: Error): void {
    if (cause !== this.#lastWarning) this.#events.onWarning(message, cause);
    this.#lastWarning = cause;
  }

  close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#redial);
    this.#socket?.destroy();
    return Promise.resolve();
  }
}

/** The signer need not be up yet. One that is up, and is not this replica's, is refused. */
export function openRemoteSigner(
  replica: ReplicaSettings,
  path: string,
  events: SignerEvents,
): Promise<OpenSigner> {
  checkSocketPath(replica, path);
  const remote = new RemoteSigner(replica, path, events);
  return new Promise((resolve, reject) => {
    remote.dial((error) => {
      if (!(error instanceof ConfigError)) return resolve(remote);
      void remote.close();
      reject(error);
    });
  });
}
