import type { Checkpoint } from "../../formats/generated/checkpoint.js";
import type { Outcome } from "../../formats/generated/client.js";
import type { Tree } from "../../formats/merkle.js";
import type { BlockStatement } from "../../formats/statements.js";
import type { Head } from "./head.js";
import type { Occasion } from "./manifest.js";
import type { GoodAssign } from "./requests.js";
import type { BlockRecords } from "./stream.js";
import type { Writes } from "./write-set.js";

/** What one request came to. */
export interface Answer {
  readonly id: string;
  /** `toKey` of the client's key. */
  readonly key: string;
  readonly requestBytes: number;
  readonly outcome: Outcome;
  readonly results: Uint8Array[];
  readonly failed: number[];
}

/** All that a block came to. Proofs, replies, checkpoints and snapshots work from this alone. */
export interface BlockResult {
  /** Where the state stands after the block. */
  readonly head: Head;
  /** What replicas sign. */
  readonly statement: BlockStatement;
  /** An answer's place here is its place in `tree`. */
  readonly answers: readonly Answer[];
  readonly tree: Tree;
  /** How many commands ran. */
  readonly commands: number;
  /**
   * What each key's requests cost to execute, by `toKey` of the key, in the units of `meter.ts`:
   * roughly microseconds of one core. It is the same on every replica.
   */
  readonly costs: ReadonlyMap<string, number>;
  /** The last value of each row that changed. Where there are `records`, only of the engine's own. */
  readonly rows: Writes;
  /** What it adds to the state's log, if the version has one. */
  readonly records: BlockRecords | undefined;
  readonly assigns: readonly GoodAssign[];
  /** The client keys that it revoked. */
  readonly revoked: readonly Uint8Array[];
  /** The checkpoint that it took, if any. */
  readonly checkpoint: Checkpoint | undefined;
  readonly occasion: Occasion;
}
