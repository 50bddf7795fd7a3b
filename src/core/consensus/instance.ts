/**
 * One log agreed under one leader at a time. This file is all that the rest of the core knows of
 * consensus: an instance is given an `InstanceContext`, and is seen through an `InstanceHandle`.
 */
import type { MemberKey, MemberSignature } from "../../crypto/contract.js";
import type { Checkpoint } from "../../formats/generated/checkpoint.js";
import type { Vote } from "../../formats/generated/hybster.js";
import type { JournalRecord } from "../../formats/generated/journal.js";
import type { Chain, ChainReader, PayloadKeeper, Stored } from "../chain.js";
import type { Env } from "../env.js";
import type { Fetcher } from "../sync/fetcher.js";
import type { Inflow } from "../sync/inflow.js";
import type { Needs } from "../sync/needs.js";
import type { Sync } from "../sync/sync.js";
import type { InstanceBody } from "../sync/sync-host.js";

export type RecordBody = NonNullable<JournalRecord["body"]>;

export interface Slot {
  readonly view: number;
  readonly position: number;
}

export interface KeyedSignature extends MemberSignature {
  readonly key: MemberKey;
}

/** What a peer's Status says of one instance. */
export interface PeerProgress {
  readonly view: number;
  readonly settled: boolean;
  readonly committed: number;
}

/** The one global checkpoint, from which PBFT and SBFT measure their windows. */
export interface StableCheckpoints {
  /** The highest stable checkpoint. At first it has height 0 and no signature. Durable. */
  readonly stable: Checkpoint;
  /** Checks a checkpoint from a peer, and makes it the stable one if it is valid and higher. */
  learn(checkpoint: Checkpoint): boolean;
}

/** An instance reaches the network and the journal only through its context. */
export type InstanceEnv = Env<"clock" | "crypto" | "offload" | "signer">;

/**
 * The ordering's verdict on a fresh proposal at `tip + 1` in the present view. It is no mere
 * question: with "wait" the ordering notes what is missing, and has `advance` called when that may
 * have come. So keep the proposal, and never put an inherited entry to it.
 */
export type VotingPolicy = (position: number, payload: Uint8Array) => "vote" | "wait";

/** What an instance is given. */
export interface InstanceContext {
  readonly env: InstanceEnv;
  readonly id: number;
  /** Holds the committed prefix. Committing there is how an instance delivers. */
  readonly chain: Chain;
  readonly fetcher: Fetcher;
  /** Is told how far the present leader has come in what it sends this replica. */
  readonly inflow: Pick<Inflow, "onLeader">;
  readonly sync: Pick<Sync, "resendTicks" | "reserve">;
  readonly checkpoints: StableCheckpoints;
  leader(view: number): number;
  /** Checks a signature. That costs next to nothing for the one that `signatureIn` gave. */
  verify(signed: KeyedSignature): boolean;
  /** Has `advance` called soon, and the ordering look at this instance again. Cheap to repeat. */
  changed(): void;
  send(to: number, body: InstanceBody): void;
  broadcast(body: InstanceBody): void;
  /** Offers a verified proposal or commit, as it comes, to peers that the leader serves late. */
  relay(body: InstanceBody, payloadBytes: number): void;
  /**
   * Appends to the log. Whatever depends on the record leaves through `persistThen` or the signer.
   */
  persist(body: RecordBody): void;
  /** Once the log is durable, runs `send` if that is still `wanted`, and has `advance` called. */
  persistThen(wanted: () => boolean, send: () => void): void;
  /** Notes a ThreshSign output that a peer sent as its own, to be echoed back in Status. */
  noteSigned(from: number, vote: Vote): void;
}

/**
 * An instance decides what is safe, and retransmits. When to change views, and to which, is decided
 * for all instances by the pacemaker. While `env.voting` is false an instance only learns.
 * What it needs is fetched for it after each `advance`.
 */
export interface Instance extends Needs {
  readonly view: number;
  /** The present view has started here and can commit proposals. View 0 is settled at once. */
  readonly settled: boolean;
  /** The log's length when the present view started, or a later length if that is unknown. */
  readonly viewStart: number;
  /** Entries up to here are committed, or accepted in the present view, without gaps. */
  readonly tip: number;
  /** No position above this can have been committed with this replica's vote, in any view. */
  readonly voted: number;
  /** The highest position known to be committed, in hand or not. */
  readonly certified: number;
  /** The latest slot seen under its leader's signature, in a view not above the present one. */
  readonly announced: Slot;
  /** The instance waits for a checkpoint, so a lack of progress is not its leader's fault. */
  readonly windowShut: boolean;
  /** The payloads that it needs outside the chain, if it keeps any. `save` records a move. */
  readonly uncommitted?: PayloadKeeper;

  /** The entry at a position above the committed prefix and up to `tip`. */
  accepted(position: number): Stored | undefined;
  /** This replica leads, and has room for one more proposal. */
  canPropose(): boolean;
  /** Proposes at `tip + 1`, and raises `tip` at once. */
  propose(payload: Uint8Array): void;

  /**
   * The leader's signature that `receive` would check if it were given this message now, so that
   * the pool can do that first. A wrong answer costs only time.
   */
  signatureIn(body: InstanceBody): KeyedSignature | undefined;
  /** Takes any message from an authenticated peer, however wrong. `advance` follows. */
  receive(from: number, body: InstanceBody): void;
  /** Does whatever has become possible. Follows every `changed`, and a new stable checkpoint. */
  advance(policy: VotingPolicy): void;
  /** Enough replicas wish for `view`, which is above the present one. */
  enterView(view: number): void;
  /** Called every tick, for every instance: it must cost next to nothing when idle. */
  tick(): void;
  /** Sends a peer whatever shows that slots up to `position` were proposed or committed. */
  sendProof(to: number, position: number): void;
  /** Sends a peer what its Status shows that it lacks. The caller limits the rate. */
  retransmit(to: number, progress: PeerProgress): void;
  /** Finds a payload that the instance holds outside the chain, for a peer that fetches it. */
  find(position: number, digest: Uint8Array): Uint8Array | undefined;

  /** Replays one of its own records. The log may begin at any record before the last `save`. */
  restore(body: RecordBody): void;
  /** Called once, after the last `restore`. */
  start(): void;
  /** Persists all of its state again so that older records can go. */
  save(): void;
}

/** What orderings, timers and execution may know of an instance, and ask of it. */
export interface InstanceHandle {
  readonly id: number;
  readonly instance: Omit<Instance, HostOnly | keyof Needs | "uncommitted">;
  readonly chain: ChainReader;
  /** The leader of the present view. */
  readonly presentLeader: number;
  leader(view: number): number;
  /** Only when `instance.canPropose()`. */
  propose(payload: Uint8Array): void;
  /** Shows every peer the slots up to `position`, so that they time the leader too. */
  sendProofToAll(position: number): void;
  changed(): void;
}

type HostOnly =
  | "propose"
  | "signatureIn"
  | "receive"
  | "advance"
  | "tick"
  | "find"
  | "restore"
  | "start"
  | "save";

export interface InstanceType {
  /** How many round trips a correct leader may need from a proposal to its commit. */
  readonly commitTrips: number;
  /** How many wishes open a view. */
  wishesNeeded(env: Env): number;
  create(context: InstanceContext): Instance;
}
