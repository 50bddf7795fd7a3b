/** One log agreed under one leader at a time. The orderings know instances only through this. */
import type { Checkpoint } from "../../formats/generated/checkpoint.js";
import type { Vote } from "../../formats/generated/hybster.js";
import type { JournalRecord } from "../../formats/generated/journal.js";
import type { InstanceMessage } from "../../formats/generated/peer.js";
import type { Chain, Stored } from "../chain.js";
import type { Env } from "../env.js";
import type { Fetcher } from "../sync/fetcher.js";

export type InstanceBody = NonNullable<InstanceMessage["body"]>;
export type RecordBody = NonNullable<JournalRecord["body"]>;

export interface Slot {
  readonly view: number;
  readonly position: number;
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

/** What an instance is given. */
export interface InstanceContext {
  readonly env: Env;
  readonly id: number;
  /** Holds the committed prefix. Committing there is how an instance delivers. */
  readonly chain: Chain;
  readonly fetcher: Fetcher;
  readonly checkpoints: StableCheckpoints;
  leader(view: number): number;
  /**
   * The ordering's voting policy for a fresh proposal at `tip + 1` in the present view. After a
   * refusal, keep the proposal: `advance` is called when the answer may have changed. Never ask
   * about inherited entries.
   */
  mayVote(position: number, payload: Uint8Array): boolean;
  /** Has `advance` called soon, and the ordering look at this instance again. Cheap to repeat. */
  changed(): void;
  send(to: number, body: InstanceBody): void;
  broadcast(body: InstanceBody): void;
  /** Appends to the log. Use `env.journal.sync` before anything that depends on it leaves. */
  persist(body: RecordBody): void;
  /** Notes a ThreshSign output that a peer sent as its own, to be echoed back in Status. */
  noteSigned(from: number, vote: Vote): void;
}

/**
 * An instance decides what is safe, and retransmits. When to change views, and to which, is decided
 * for all instances by the pacemaker. While `env.voting` is false an instance only learns.
 */
export interface Instance {
  readonly view: number;
  /** The present view has started here and can commit proposals. View 0 is settled at once. */
  readonly settled: boolean;
  /** The log's length when the present view started, or a later length if that is unknown. */
  readonly viewStart: number;
  /** Entries up to here are committed, or accepted in the present view, without gaps. */
  readonly tip: number;
  /** The highest position known to be committed, in hand or not. */
  readonly certified: number;
  /** The latest slot seen under its leader's signature, in a view not above the present one. */
  readonly announced: Slot;
  /** The instance waits for a checkpoint, so a lack of progress is not its leader's fault. */
  readonly windowShut: boolean;

  /** The entry at a position above the committed prefix and up to `tip`. */
  accepted(position: number): Stored | undefined;
  /** This replica leads, and has room for one more proposal. */
  canPropose(): boolean;
  /** Proposes at `tip + 1`, and raises `tip` at once. */
  propose(payload: Uint8Array): void;

  /** Takes any message from an authenticated peer, however wrong. `advance` follows. */
  receive(from: number, body: InstanceBody): void;
  /** Does whatever has become possible. Follows every `changed`, and a new stable checkpoint. */
  advance(): void;
  /** Enough replicas wish for `view`, which is above the present one. */
  enterView(view: number): void;
  /** Called every tick, for every instance: it must cost next to nothing when idle. */
  tick(): void;
  /** Sends a peer whatever shows that slots up to `position` were proposed or committed. */
  sendProof(to: number, position: number): void;
  /** Helps a peer if its Status shows that it lags. The caller limits the rate. */
  retransmit(to: number, progress: PeerProgress): void;
  /** Finds a payload that the instance holds outside the chain, for a peer that fetches it. */
  find(position: number, digest: Uint8Array): Uint8Array | undefined;

  /** Replays one of its own records. The log may begin at any record before the last `save`. */
  restore(body: RecordBody): void;
  /** Called once, after the last `restore`. */
  start(): void;
  /**
   * Persists all of its state again so that older records can go. Returns the lowest location of
   * a payload that it needs outside the chain, or Infinity.
   */
  save(): number;
}

export interface InstanceType {
  /** Whether replicas must certify checkpoints for it. */
  readonly needsCheckpoints: boolean;
  /** How many wishes open a view. */
  wishesNeeded(env: Env): number;
  create(context: InstanceContext): Instance;
}
