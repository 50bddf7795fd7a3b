import type { Tree } from "../../formats/merkle.js";
import type { Hash } from "../../formats/signed-bytes.js";
import { changesRoot, type SortedChanges } from "./changes.js";
import type { Leaves } from "./leaves.js";
import type { Pooling } from "./pooling.js";

export interface Hashed {
  readonly tree: Tree;
  /** The application's records, and the root of their tree, if the version has any. */
  readonly changes: (Omit<SortedChanges, "bounds"> & { readonly root: Uint8Array }) | undefined;
}

/** The hashing that a block still needs once all of its requests have run. */
export class Closing {
  private tree: Tree | undefined;
  private treeBegun = false;
  private changes: Hashed["changes"];

  /** `onRoots` is called once, when every stored result has its root. */
  constructor(
    hash: Hash,
    pooling: Pooling | undefined,
    private readonly leaves: Leaves,
    private readonly sorted: SortedChanges | undefined,
    private readonly onRoots: () => void,
  ) {
    if (!sorted) return;
    const { mark, records, bounds } = sorted;
    // Only a buffer that the records have to themselves can be lent.
    if (pooling && records.length >= pooling.leastBytes && records.length === records.buffer.byteLength) {
      const transfer = [records.buffer as ArrayBuffer];
      pooling.run({ kind: "hash-changes", records, bounds, transfer }, (hashed) => (this.changes = { ...hashed, mark }));
    } else this.changes = { mark, records, root: changesRoot(hash, records, bounds) };
  }

  /** Undefined while the pool has some of the work. */
  advance(): Hashed | undefined {
    if (!this.treeBegun && this.leaves.complete) {
      this.treeBegun = true;
      this.leaves.buildTree((tree) => (this.tree = tree));
      this.onRoots();
    }
    const { tree, changes, sorted } = this;
    return tree && (changes || !sorted) ? { tree, changes } : undefined;
  }
}
