/**
 * Everything that the core asks of a host. The real replica and the simulator both provide these.
 *
 * Each callback is an event: the host runs it later, never from within the call that took it. A
 * port that fails throws or never calls back, and the host then stops the replica.
 */
import type { Crypto, CryptoJob, CryptoResult } from "../crypto/contract.js";
import type { ServerMessage } from "../formats/generated/client.js";
import type { JournalRecord } from "../formats/generated/journal.js";
import type { PeerMessage } from "../formats/generated/peer.js";
import type { Signer } from "../trusted/contract.js";
import type { CoreEvent } from "./events.js";
import type { Pooling } from "./rules/pooling.js";
import type { Range, Row, RowReader, RowScanner } from "./rules/rows.js";
import type { BlockRecords } from "./rules/stream.js";
import type { SnapshotStore } from "./snapshot-store.js";

export interface Clock {
  /** Monotonic, with an arbitrary origin. */
  nowMs(): number;
  /** A delay of 0 means once the input at hand has been delivered. */
  after(delayMs: number, run: () => void): void;
}

/** Authenticated links that may lose, repeat or reorder. Nobody modifies a sent message. */
export interface Network {
  /** `to` is never the sender. */
  send(to: number, message: PeerMessage): void;
  /** To every other replica. */
  broadcast(message: PeerMessage): void;
  reply(connection: number, message: ServerMessage): void;
}

/**
 * The log. A crash keeps a prefix of what was appended, and never part of what one event appended.
 * A location is a number that grows with each append and survives restarts.
 */
export interface Journal {
  /** Gives every durable record, oldest first. */
  replay(visit: (record: JournalRecord) => void): void;
  append(record: JournalRecord): void;
  appendPayload(payload: Uint8Array): number;
  /** Works at once after the append, and from memory for recent payloads. */
  readPayload(location: number): Uint8Array;
  /** Calls back, in order, once all that was appended so far is durable. */
  sync(done: () => void): void;
  /** Nothing that lies below this location takes up room. */
  start(): number;
  /** How much of what was appended is not durable yet. The host holds that in memory. */
  unsyncedBytes(): number;
  /** Everything appended from now on lies at or above this location. */
  end(): number;
  /** Lets the host delete what lies below `location`, once all appended so far is durable. */
  trim(location: number): void;
}

/** The replicated state as of the last block. */
export interface StateStore extends RowReader, RowScanner {
  /** Calls `unreadable` in place of `done` where `get` would throw UnreadableRow. Without it, throws. */
  scan(range: Range, done: (rows: Row[], more: boolean) => void, unreadable?: () => void): void;
  /**
   * Makes one block's writes visible at once; undefined deletes. The store keeps the map. It writes
   * whole blocks behind, each only after the log that led to it is durable. `ready` is called when
   * it has room for another block. A state that is a log takes `records`, and the map then lacks the
   * application's rows.
   */
  apply(
    writes: Map<string, Uint8Array | undefined>,
    ready: () => void,
    records?: BlockRecords,
  ): void;
}

export interface Ports {
  readonly clock: Clock;
  readonly network: Network;
  readonly journal: Journal;
  readonly state: StateStore;
  readonly snapshots: SnapshotStore;
  readonly crypto: Crypto;
  /** Other threads run `offload`'s jobs, so that even one signature is worth handing over. */
  readonly pooled?: boolean | undefined;
  /** Absent for protocols that trust nothing. */
  readonly signer: Signer | undefined;
  /** Gives `runJob(crypto, job)`, perhaps from another thread and in any order. */
  offload<Job extends CryptoJob>(job: Job, done: (result: CryptoResult<Job>) => void): void;
  /** Given if cores are spare. Their threads then parse and hash for the blocks. */
  readonly pooling?: Pooling | undefined;
  /** For logs, metrics and checkers. Called at once; it must not call back into the core. */
  observe(event: CoreEvent): void;
}
