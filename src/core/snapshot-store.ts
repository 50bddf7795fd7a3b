import type { SnapshotCertificate, SnapshotManifest } from "../formats/generated/snapshot.js";
import type { LogContents } from "./rules/manifest.js";
import type { Row, RowScanner } from "./rules/rows.js";

/** Above every key: the first byte of a key says whose row it is, and is never this. */
export const KEYS_END = "\xff";

/** The state at one moment, whatever is written afterwards. */
export interface StateView extends RowScanner {
  /** Not while a scan is under way. */
  close(): void;
}

/** A second state, filled beside the one in use. One call at a time. */
export interface StagedState<Piece = readonly Row[]> {
  write(piece: Piece, done: () => void): void;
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

/** What a state that is a log has besides, in version 2. Its sealed segments are chunks. */
export interface StateLog {
  /** No block may run now: segments are being cleaned or written, or one must be fetched again. */
  readonly busy: boolean;
  /** Calls back once it is not. Only the last caller is. */
  whenReady(done: () => void): void;
  /** Only further blocks can give back the room that it wastes. */
  readonly cleaningOwed: boolean;
  /** How much had been cleaned, in all, before the last block and with it. */
  readonly cleanedBytes: readonly [before: number, after: number];
  /** As the last block left it. The sealed segments are on the disk after the next `flush`. */
  contents(): LogContents;
  /** The hashes of segments that it needs, and that are missing or damaged. */
  lacking(): Uint8Array[];
  /** As `stage`, for a snapshot whose chunks are on the disk. It takes them in the manifest's order. */
  stageSnapshot(
    manifest: SnapshotManifest,
    done: (staged: StagedState<readonly Uint8Array[]>) => void,
  ): void;
}

/** Where a replica keeps its snapshots: chunks named by their hashes, and certificates. */
export interface SnapshotStore {
  readonly state: WholeState;
  readonly log?: StateLog | undefined;
  /** What `saveCertificates` last made durable. */
  certificates(): readonly SnapshotCertificate[];
  /** Replaces the certificates, after making every chunk written so far durable. One at a time. */
  saveCertificates(certificates: readonly SnapshotCertificate[], done: () => void): void;
  hasChunk(hash: Uint8Array): boolean;
  /** Checks the hash. A damaged chunk is reported to the operator, and is absent from then on. */
  readChunk(hash: Uint8Array): Uint8Array | undefined;
  writeChunk(hash: Uint8Array, data: Uint8Array, done: () => void): void;
  /** Deletes every chunk but these, and those that the state's log needs. */
  sweep(live: Iterable<Uint8Array>): void;
}
