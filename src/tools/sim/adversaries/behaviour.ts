/** How a Byzantine behaviour plugs into a simulated host. */
import type { CoreConfig } from "../../../core/config.js";
import type { InstanceHandle } from "../../../core/consensus/instance.js";
import type { Ports } from "../../../core/ports.js";
import type { Crypto } from "../../../crypto/contract.js";
import type { ClientMessage, ServerMessage } from "../../../formats/generated/client.js";
import type { PeerMessage } from "../../../formats/generated/peer.js";
import type { Protocol, Sizes } from "../../../formats/protocols.js";
import type { Signer } from "../../../trusted/contract.js";
import type { Random } from "../random.js";
import type { StandInClientKey } from "../stand-in-crypto.js";

/** What a behaviour may do to the core that runs underneath it. */
export interface Subverted {
  readonly handles: readonly InstanceHandle[];
  trustAll(): void;
}

/** A subverted host: its keys, its links and its core, but only the interface of its ThreshSign. */
export interface Puppet extends CoreConfig, Sizes {
  readonly random: Random;
  readonly crypto: Crypto;
  readonly signer: Signer | undefined;
  /** The Byzantine replicas, this one included, and all the others. */
  readonly accomplices: readonly number[];
  readonly victims: readonly number[];
  /** Which of the hosts that share this replica's identity this is, from 0. */
  readonly twin: number;
  /** The same draws on every Byzantine host, so that they can act together. */
  readonly pact: Random;
  /** The instances of the shipped core that runs underneath. Empty while it is down. */
  handles(): readonly InstanceHandle[];
  /** A client key that the cluster knows, and that the faulty replicas hold. */
  readonly clientKey: StandInClientKey;
  /** Runs as one event of its core's process, if that is up. */
  act(run: (core: Subverted) => void): void;
  /** False once the run only waits for the correct replicas to reach one state. */
  loaded(): boolean;
  nowMs(): number;
  /** Outlives restarts of the core. */
  after(delayMs: number, run: () => void): void;
  /** Sends past this host's tactics. */
  send(to: number, message: PeerMessage): void;
  /** Gives its own core a message, past this host's tactics. */
  feed(from: number, message: PeerMessage): void;
  /** Counts one misdeed, so that a campaign can show that the behaviour fired. */
  acted(): void;
}

/**
 * What a behaviour does to the traffic of its core. Each hook gives the message to pass on, or
 * undefined to swallow it. Messages are shared, so change only a copy (`cloneMessage`).
 */
export interface Tactics {
  outgoing?(to: number, message: PeerMessage): PeerMessage | undefined;
  incoming?(from: number, message: PeerMessage): PeerMessage | undefined;
  fromClient?(message: ClientMessage): ClientMessage | undefined;
  toClient?(message: ServerMessage): ServerMessage | undefined;
  /** Replaces a payload before the core logs, signs and proposes it. */
  proposing?(instance: number, payload: Uint8Array): Uint8Array;
  /** Replaces ports, each time the core starts. */
  ports?(ports: Ports): Ports;
}

export interface Behaviour {
  readonly name: string;
  /** By default, every protocol. */
  fits?(protocol: Protocol): boolean;
  /** How many hosts run under the one identity. By default, one. */
  readonly hosts?: number;
  /** Called once per host, before its core first starts. */
  create(puppet: Puppet): Tactics;
}

/** Applies several tactics in turn. */
export function combine(all: readonly Tactics[]): Required<Tactics> {
  const through = <T>(
    first: T,
    step: (tactics: Tactics, value: T) => T | undefined,
  ): T | undefined =>
    all.reduce<T | undefined>((value, tactics) => value && step(tactics, value), first);
  return {
    outgoing: (to, message) => through(message, (t, m) => (t.outgoing ? t.outgoing(to, m) : m)),
    incoming: (from, message) => through(message, (t, m) => (t.incoming ? t.incoming(from, m) : m)),
    fromClient: (message) => through(message, (t, m) => (t.fromClient ? t.fromClient(m) : m)),
    toClient: (message) => through(message, (t, m) => (t.toClient ? t.toClient(m) : m)),
    proposing: (instance, payload) =>
      all.reduce((p, t) => t.proposing?.(instance, p) ?? p, payload),
    ports: (ports) => all.reduce((p, t) => t.ports?.(p) ?? p, ports),
  };
}

/** A deep copy, whose byte strings are still shared. */
export function cloneMessage<T>(message: T): T {
  if (typeof message !== "object" || message === null || message instanceof Uint8Array) {
    return message;
  }
  if (Array.isArray(message)) return message.map(cloneMessage) as T;
  const copy = { ...message };
  for (const name in copy) copy[name] = cloneMessage(copy[name]);
  return copy;
}
