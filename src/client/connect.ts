/** Puts the session machine on real sockets, time and cryptography, behind promises. */
import { randomBytes, randomInt } from "node:crypto";
import { setMaxListeners } from "node:events";
import { type ClientKey, loadClientKey } from "../files/client-key.js";
import { loadCluster } from "../files/json.js";
import { PROOF_KINDS, type ProofKind } from "../formats/proof-kind.js";
import { toHex } from "../formats/bytes.js";
import type { Cluster } from "../formats/cluster/cluster.js";
import { Target } from "../formats/generated/client.js";
import { COMMAND_BYTES_MAX, NONCE_BYTES, REPLICAS_MAX } from "../formats/limits.js";
import { warnOfUnknownOptions } from "../formats/options.js";
import type { AnyReceipt, Receipt } from "../formats/receipt.js";
import { createCredentials, type Credentials } from "../net/client-link.js";
import type { LinkError } from "../net/errors.js";
import { accessOver } from "./access.js";
import type { Access, CallOptions, Client, ConnectOptions, ProofOptions } from "./api.js";
import { checkSubmitOptions, positive, shown, toBytes } from "./arguments.js";
import type { Call, Done } from "./calls.js";
import { StoppableClock } from "./clock.js";
import { DestinyError, NotRunError } from "./errors.js";
import { type LinkEvents, Links } from "./links.js";
import { sharedScout } from "./probes.js";
import { proofChecker } from "./proofs.js";
import { failureOf, resultOf, type SubmitResult } from "./results.js";
import type { Refusal } from "./route.js";
import { Session, type SessionConfig } from "./session.js";
import { Signals } from "./signals.js";
import { type ClusterStatus, readStatus, STATUS_TIMEOUT_MS } from "./status.js";

const TIMEOUT_MS = 30_000;
const CAUSES_SHOWN_MAX = 4;
const CONNECT_OPTIONS = ["cluster", "key", "replica", "timeoutMs", "queueBytesMax", "proof"];

/** A process's clients take the replicas in turn, and processes start at different ones. */
let nextTicket = randomInt(REPLICAS_MAX ** 2);

/** Credentials cost as much as a handshake, so clients that connect in a row with one key share them. */
let latest: { readonly key: string; readonly credentials: WeakRef<Credentials> } | undefined;

/** @internal */
export function credentialsOf({ publicKey, seed }: ClientKey): Credentials {
  const key = toHex(publicKey);
  const known = latest?.key === key ? latest.credentials.deref() : undefined;
  const credentials = known ?? createCredentials(seed);
  latest = { key, credentials: new WeakRef(credentials) };
  return credentials;
}

function refusalOf({ refused, code, message }: LinkError): Refusal | undefined {
  if (!refused) return undefined;
  return { code: code === "unauthorized" ? code : "mismatch", message: `Refused by ${message}` };
}

function placeOf(
  { replicas: { length } }: Cluster,
  preferred: number | undefined,
): Pick<SessionConfig, "home" | "ticket"> {
  if (preferred === undefined) return { home: nextTicket % length, ticket: nextTicket++ };
  if (Number.isInteger(preferred) && preferred >= 0 && preferred < length)
    return { home: preferred };
  throw new NotRunError(
    "invalid",
    `replica must be from 0 to ${length - 1}, not ${shown(preferred)}`,
  );
}

class SocketClient implements Client<AnyReceipt> {
  readonly publicKey: string;
  readonly access: Access<AnyReceipt>;
  /** Settles once a replica has accepted the key, or none will. */
  readonly accepted: Promise<void>;
  readonly #cluster: Cluster;
  readonly #credentials: Credentials;
  readonly #timeoutMs: number;
  readonly #clock = new StoppableClock();
  readonly #closing = new AbortController();
  readonly #links: Links;
  readonly #session: Session;
  readonly #signals = new Signals<Call>((call, reason) => this.#session.abort(call, reason));
  #closed: Promise<void> | undefined;

  constructor(cluster: Cluster, key: ClientKey, options: ConnectOptions | ProofOptions) {
    const { domain, protocol, replicas } = (this.#cluster = cluster);
    const { queueBytesMax, proof } = options;
    if (proof !== undefined && !PROOF_KINDS.includes(proof))
      throw new NotRunError("invalid", 'proof must be "threshold" or "listed"');
    if (queueBytesMax !== undefined) positive(queueBytesMax, "queueBytesMax");
    this.#timeoutMs = positive(options.timeoutMs ?? TIMEOUT_MS, "timeoutMs");
    this.#credentials = credentialsOf(key);
    this.publicKey = toHex(key.publicKey);
    this.access = accessOver((command, call) => this.#call(Target.TARGET_ACCESS, command, call));
    setMaxListeners(0, this.#closing.signal);

    const place = placeOf(cluster, options.replica);
    const shared = sharedScout(cluster);
    this.#closing.signal.addEventListener("abort", shared.join(this.#credentials));
    const session = (this.#session = new Session(
      {
        domain,
        protocol,
        replicas: replicas.length,
        key: key.publicKey,
        ...place,
        queueBytesMax,
        proof,
      },
      {
        ...proofChecker(cluster),
        clock: this.#clock,
        scout: shared.scout,
        sign: key.sign,
        nonce: () => randomBytes(NONCE_BYTES),
        send: (replica, message) => this.#links.send(replica, message),
        hangUp: (replica) => this.#links.hangUp(replica),
      },
    ));

    const causes = new Map<number, string>();
    let accept: () => void;
    const events: LinkEvents = {
      onOpen: () => accept(),
      onMessage: (replica, message) => session.onMessage(replica, message),
      onClose(replica, error) {
        causes.set(replica, error.message);
        session.onClosed(replica, refusalOf(error));
      },
    };
    this.#links = new Links(cluster, this.#credentials, events, options.appName);
    this.accepted = new Promise((resolve, reject) => {
      accept = resolve;
      session.warmUp(this.#timeoutMs, (error) => {
        if (error.code !== "timeout") return reject(error);
        const lines = [...causes.values()].sort().slice(0, CAUSES_SHOWN_MAX);
        const heading = "No replica could be reached in time. Is the cluster running?";
        reject(new NotRunError("unavailable", [heading, ...lines].join("\n  ")));
      });
    });
  }

  submit(command: Uint8Array | string, options?: CallOptions): Promise<SubmitResult<AnyReceipt>> {
    checkSubmitOptions(options);
    return this.#call(Target.TARGET_APPLICATION, command, options);
  }

  async status(options: CallOptions = {}): Promise<ClusterStatus> {
    warnOfUnknownOptions("status", options, ["timeoutMs"]);
    const { timeoutMs = STATUS_TIMEOUT_MS } = options;
    const { signal } = this.#closing;
    positive(timeoutMs, "timeoutMs");
    const asking =
      !signal.aborted && readStatus(this.#cluster, this.#credentials, timeoutMs, signal);
    const status = await asking;
    if (!status || signal.aborted) throw new NotRunError("closed", "The client is closed");
    return status;
  }

  close(options?: unknown): Promise<void> {
    warnOfUnknownOptions("close", options, []);
    return (this.#closed ??= this.#close());
  }

  async #close(): Promise<void> {
    this.#closing.abort();
    await new Promise<void>((resolve) => this.#session.close(resolve));
    this.#clock.stop();
    this.#links.close();
    // Sockets give up their handles in the next turn of the event loop.
    await new Promise((resolve) => setImmediate(() => setImmediate(resolve)));
  }

  #call(
    target: Target,
    command: Uint8Array | string,
    options: CallOptions | undefined,
  ): Promise<SubmitResult<AnyReceipt>> {
    return new Promise((resolve, reject) => {
      const timeoutMs = positive(options?.timeoutMs ?? this.#timeoutMs, "timeoutMs");
      const signal = options?.signal;
      if (signal !== undefined && typeof signal?.addEventListener !== "function") {
        throw new NotRunError("invalid", "signal must be an AbortSignal");
      }
      if (signal?.aborted) {
        throw new NotRunError("aborted", "The call was aborted", { cause: signal.reason });
      }
      const done: Done = (ending) => {
        if (signal) this.#signals.forget(signal, call);
        if (ending instanceof DestinyError) return reject(ending);
        const result = resultOf(this.#cluster.domain, ending);
        if (ending.failed) reject(failureOf(result));
        else resolve(result);
      };
      // A copy, because the caller may reuse its buffer before the command is signed or proved.
      const bytes = Buffer.from(toBytes(command, "command", COMMAND_BYTES_MAX));
      const call = this.#session.submit(bytes, timeoutMs, done, target);
      if (signal) this.#signals.watch(signal, call);
    });
  }
}

/** Connects with a choice of proof. With "listed", a receipt may be of either kind. */
export function connect<Kind extends ProofKind>(
  options: ProofOptions<Kind>,
): Promise<Client<Kind extends "listed" ? AnyReceipt : Receipt>>;
/**
 * Resolves once a replica has accepted the key. The client reconnects by itself until closed.
 * Rejects with `ConfigError` for a file that is missing or wrong, and otherwise with `NotRunError`.
 */
export function connect(options: ConnectOptions): Promise<Client>;
export async function connect(options: ConnectOptions | ProofOptions): Promise<Client<AnyReceipt>> {
  if (!options?.cluster || !options.key) {
    throw new NotRunError("invalid", "connect needs { cluster, key }: two paths, or their JSON");
  }
  warnOfUnknownOptions("connect", { ...options, appName: undefined }, CONNECT_OPTIONS);
  const client = new SocketClient(
    loadCluster(options.cluster),
    loadClientKey(options.key),
    options,
  );
  try {
    await client.accepted;
    return client;
  } catch (error) {
    await client.close();
    throw error;
  }
}
