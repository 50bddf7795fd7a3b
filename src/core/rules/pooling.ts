import type { BlockPool } from "./jobs.js";

/** How a replica with spare cores shares out a block's work. None of it changes a result. */
export interface Pooling {
  readonly run: BlockPool;
  /** Less than this is hashed on the spot, since a hand-over would take longer. */
  readonly leastBytes: number;
  /** A job leaves once it has this much, so that several threads have a part. */
  readonly pieceBytes: number;
}
