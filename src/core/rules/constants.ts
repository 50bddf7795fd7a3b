/**
 * Every number that decides what a block computes. None is tuning: a replica with another value
 * gives other results, digests or snapshots, and stops. A released version's numbers never change.
 */
import type { ClusterVersion } from "../../formats/cluster/configuration.js";
import { KIB, MIB } from "../../formats/limits.js";

export const VERSION_1 = {
  // What is well-formed. A "read" is a tag or a length that the decoder takes.
  keyBytes: 32,
  nonceBytes: 16,
  signatureBytes: 64,
  /** Heights and command numbers that a client names stay below this. */
  countMax: 2 ** 48,
  commandBytesMax: 2 * MIB,
  requestBytesMax: 2 * MIB + 64 * KIB,
  requestCommandsMax: 1024,
  requestReadsMax: 4096,
  assignBytesMax: 128,
  batchReadsMax: 32_768,
  orderReadsMax: 65_536,
  orderAssignsMax: 256,

  // One command.
  resultBytesMax: 2 * MIB,
  /** An application may wrap a user's key or value in a little of its own. */
  storeKeyBytesMax: 4 * KIB + 256,
  storeValueBytesMax: MIB + 256,
  commandWriteBytesMax: 16 * MIB,
  commandScansMax: 64,
  scanRowsDefault: 1000,
  scanRowsMax: 10_000,
  /** A scan stops after the row that reaches this. */
  scanBytesMax: 512 * KIB,
  /** Of the text that an application throws. */
  failureLengthMax: 1000,

  // Access commands.
  accessReadsMax: 500_000,
  nameLengthMax: 128,
  grantsPerPage: 1000,

  // Requests and client sessions.
  /** A request stops after the command whose result reaches this. */
  requestResultBytesMax: 2 * MIB,
  /** A session with this many unacknowledged replies, or bytes of them, runs nothing more. */
  sessionRepliesMax: 64,
  sessionReplyBytesMax: 4 * MIB,
  /** The least recently active of this many sessions, spread over the table, is evicted. */
  evictionSamples: 8,

  // The size of a block.
  /** Once its results and writes reach this, instances that had their share are told to retry. */
  blockBytesShared: 64 * MIB,
  /** From here on all are. */
  blockBytesMax: 128 * MIB,
  /** What a written row, an answer and a result each count for, besides their bytes. */
  rowOverheadBytes: 32,
  answerOverheadBytes: 256,
  resultOverheadBytes: 16,

  // Digests and snapshots. Version 2 keeps only the weight of an entry.
  /** The running digest hashes a block's writes in pieces of up to this length. */
  digestChunkBytes: 256 * KIB,
  /** What an entry costs in the log and in memory besides its payload. It paces snapshots. */
  entryWeightBytes: 2048,
  /** A snapshot's chunk holds from one unit to `chunkUnitsMax`, and about two on average. */
  chunkUnitsMax: 4,
  /** The unit doubles, up to its maximum, whenever the stream so far is this many units long. */
  chunkUnitsPerDoubling: 8,
  chunkUnitBytesMin: KIB,
  chunkUnitBytesMax: 256 * KIB,
};

/** What one key may use under version 2. Costs are in the units of `meter.ts`. */
export const KEY_BUDGETS = {
  /** Each block pays off this much of a key's debt. 4,096 puts of 1 KiB cost about 75,000. */
  costPerBlock: 80_000,
  /** A key that owes this much runs no command. */
  debtMax: 240_000,
  /** Nor does one whose sessions hold this many bytes of results. */
  storedBytesMax: 128 * MIB,
  /** Such a key loses results of sessions that have run nothing for this many blocks. */
  abandonedBlocks: 256,
  /** How many of its sessions one block looks at to find those. */
  seatsPerSearch: 256,
  /** Stored results are read again until they reach this in one block, for one key and for all. */
  keyRepeatBytesMax: 32 * MIB,
  blockRepeatBytesMax: 128 * MIB,
  /** A full block lets a key in that has waited over this many times as long as the last such. */
  overdueFactor: 4,
};

/** Under version 2 a session's row holds Results up to this size, if it has fewer replies than this. */
export const INLINE_RESULTS = { bytesMax: 128, repliesBelow: 4 };

/** Under version 2, every so many of a command's calls to the store need this much free stack. */
export const STACK_CHECK = { calls: 8, bytes: 64 * KIB };

/** Under version 2 the state is a log. `stream.ts` and `changes.ts` use these. */
export const STATE_LOG = {
  /** A leaf of the tree over a block's changes ends with the record that brings it to this. */
  leafBytes: 16 * KIB,
  segmentBytesMin: KIB,
  segmentBytesMax: MIB,
  /** Between those, a segment is this part of `snapshotLogBytes`, or else of its stream. */
  segmentsPerInterval: 64,
  segmentsBeforeGrowth: 128,
  /** A stream is cleaned while its sealed segments exceed so many times its live rows, and a slack. */
  spaceFactor: 2,
  /** The slack is this part of `snapshotLogBytes`. So is the cleaning that calls for a snapshot. */
  slackShare: 4,
  /** Of the engine's stream and of the application's, whose slack is the history that is kept. */
  slackBytesMax: [4 * MIB, 16 * MIB] as const,
  /** A block allows so many times its own records to be cleaned, and at least one segment. */
  cleaningPace: 4,
  cleaningBytesMax: 128 * MIB,
  /** What a block without requests allows. */
  idleCleaningBytes: 16 * MIB,
};

export type StateLogConstants = Readonly<typeof STATE_LOG>;
export type KeyBudgets = Readonly<typeof KEY_BUDGETS>;

/** All in which the versions differ. */
interface Differences {
  readonly keyBudgets: KeyBudgets | undefined;
  readonly stateLog: StateLogConstants | undefined;
  readonly inlineResults: Readonly<typeof INLINE_RESULTS> | undefined;
  readonly stackCheck: Readonly<typeof STACK_CHECK> | undefined;
  /** Whether a batch runs each session's requests by their numbers, in whatever order it has them. */
  readonly sortsSessions: boolean;
  /** Whether access commands, and those of the key-value store, must be in their one encoding. */
  readonly strictEncoding: boolean;
  /** Whether a command ends alike on every version of Node, and in every JavaScript realm. */
  readonly portable: boolean;
}

export type Constants = Readonly<typeof VERSION_1> & Differences;

/** By the version of the cluster file. */
export const CONSTANTS: Readonly<Record<ClusterVersion, Constants>> = {
  1: {
    ...VERSION_1,
    keyBudgets: undefined,
    stateLog: undefined,
    inlineResults: undefined,
    stackCheck: undefined,
    sortsSessions: false,
    strictEncoding: false,
    portable: false,
  },
  2: {
    ...VERSION_1,
    keyBudgets: KEY_BUDGETS,
    stateLog: STATE_LOG,
    inlineResults: INLINE_RESULTS,
    stackCheck: STACK_CHECK,
    sortsSessions: true,
    strictEncoding: true,
    portable: true,
  },
};
