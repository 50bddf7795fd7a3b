import type { SnapshotCertificate } from "../formats/generated/snapshot.js";
import type { Row, RowScanner } from "./rules/rows.js";

/** Above every key: the first byte of a key says whose row it is, and is never this. */
export const KEYS_END = "\xff";

/** The state at one moment, whatever is written afterwards. */
export interface StateView extends RowScanner {
  /** Not while a scan is under way. */
  close(): void;
}

/** A second state, filled beside the one in use. One call at a time. */
export interface StagedState {
  write(rows: readonly Row[], done: () => void): void;
  /** Replaces the state in one durable step. No block may be applied until `done`. */
  commit(done: () => void): void;
  abort(done: () => void): void;
}

/** What snapshots need of the state store. */
export interface WholeState {
  /** Calls back once every block applied so far is durable. */
  flush(done: () => void): void;
  /** Gives the state as it is at the call, once that is durable. */
  freeze(done: (view: StateView) => void): void;
  /** Begins an empty state. The one before must have been committed or aborted. */
  stage(done: (staged: StagedState) => void): void;
}

/** Where a replica keeps its snapshots: chunks named by their hashes, and certificates. */
export interface SnapshotStore {
  readonly state: WholeState;
  /** What `saveCertificates` last made durable. */
  certificates(): readonly SnapshotCertificate[];
  /** Replaces the certificates, after making every chunk written so far durable. One at a time. */
  saveCertificates(certificates: readonly SnapshotCertificate[], done: () => void): void;
  hasChunk(hash: Uint8Array): boolean;
  /** Checks the hash. A damaged chunk is reported to the operator, and is absent from then on. */
  readChunk(hash: Uint8Array): Uint8Array | undefined;
  writeChunk(hash: Uint8Array, data: Uint8Array, done: () => void): void;
  /** Deletes every chunk but these. */
  sweep(live: Iterable<Uint8Array>): void;
}
