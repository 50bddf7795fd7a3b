/** Merkle trees in which an odd node moves up unchanged. Runs in a browser. */
import type { MerklePath } from "./generated/client.js";
import { type Hash, packFields } from "./signed-bytes.js";

const NODE_TAG = 1;
const pair = new Uint8Array(65).fill(NODE_TAG, 0, 1);

function nodeHash(hash: Hash, left: Uint8Array, right: Uint8Array): Uint8Array {
  pair.set(left, 1);
  pair.set(right, 33);
  return hash(pair);
}

/** The root also fixes the number of leaves, so that a path proves its index. */
function seal(hash: Hash, count: number, top: Uint8Array): Uint8Array {
  return hash(packFields("\x03", [count, top]));
}

export interface Tree {
  readonly root: Uint8Array;
  path(index: number): MerklePath;
}

export class MerkleTree implements Tree {
  readonly root: Uint8Array;
  private readonly levels: (readonly Uint8Array[])[] = [];

  constructor(
    hash: Hash,
    private readonly leaves: readonly Uint8Array[],
  ) {
    let level = leaves;
    while (level.length > 1) {
      this.levels.push(level);
      const above: Uint8Array[] = [];
      for (let i = 0; i < level.length; i += 2) {
        const left = level[i] as Uint8Array;
        const right = level[i + 1];
        above.push(right ? nodeHash(hash, left, right) : left);
      }
      level = above;
    }
    this.root = seal(hash, leaves.length, level[0] ?? new Uint8Array(0));
  }

  path(index: number): MerklePath {
    const siblings = this.levels.flatMap((level, depth) => level[(index >>> depth) ^ 1] ?? []);
    return { index, count: this.leaves.length, siblings };
  }

  /** The levels below the top, from the leaves up, for a `PackedTree`. */
  pack(): Uint8Array {
    const nodes = this.levels.flat();
    const packed = new Uint8Array(32 * nodes.length);
    nodes.forEach((node, i) => packed.set(node, 32 * i));
    return packed;
  }
}

/** A tree that another thread has built. */
export class PackedTree implements Tree {
  /** Paths share most of their nodes. */
  private readonly views: (Uint8Array | undefined)[];

  constructor(
    readonly root: Uint8Array,
    private readonly nodes: Uint8Array,
    private readonly count: number,
  ) {
    this.views = new Array<undefined>(nodes.length / 32);
  }

  path(index: number): MerklePath {
    const { count, nodes } = this;
    const { buffer, byteOffset } = nodes;
    const siblings: Uint8Array[] = [];
    for (let at = index, width = count, level = 0; width > 1; at >>>= 1) {
      const node = level + (at ^ 1);
      if ((at ^ 1) < width)
        siblings.push((this.views[node] ??= new Uint8Array(buffer, byteOffset + 32 * node, 32)));
      level += width;
      width = (width + 1) >>> 1;
    }
    return { index, count, siblings };
  }
}

/** The root that a path leads to from `leaf`, or undefined if the path has the wrong shape. */
export function rootFromPath(
  hash: Hash,
  leaf: Uint8Array,
  { index, count, siblings }: MerklePath,
): Uint8Array | undefined {
  if (!Number.isInteger(index) || !Number.isInteger(count)) return undefined;
  if (index < 0 || index >= count || count >= 2 ** 31) return undefined;
  let node = leaf;
  let used = 0;
  for (let at = index, width = count; width > 1; at >>>= 1, width = (width + 1) >>> 1) {
    if ((at ^ 1) >= width) continue;
    const sibling = siblings[used++];
    if (sibling?.length !== 32) return undefined;
    node = at & 1 ? nodeHash(hash, sibling, node) : nodeHash(hash, node, sibling);
  }
  return used === siblings.length ? seal(hash, count, node) : undefined;
}
