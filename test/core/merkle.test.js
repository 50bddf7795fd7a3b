import assert from "node:assert/strict";
import { test } from "node:test";
import { sha256 } from "../../dist/crypto/sha256.js";
import { MerkleTree, rootFromPath } from "../../dist/formats/merkle.js";

const hex = (bytes) => bytes && Buffer.from(bytes).toString("hex");
const leavesOf = (count) => Array.from({ length: count }, (_, i) => sha256(Buffer.from([i])));

test("a path leads to the root from its own leaf, index and count, and from no other", () => {
  for (let count = 1; count <= 18; count++) {
    const leaves = leavesOf(count);
    const tree = new MerkleTree(sha256, leaves);
    for (const [index, leaf] of leaves.entries()) {
      const path = tree.path(index);
      assert.equal(hex(rootFromPath(sha256, leaf, path)), hex(tree.root));
      const wrong = [
        { ...path, index: index + 1 },
        { ...path, index: index - 1 },
        { ...path, count: count + 1 },
        { ...path, siblings: [...path.siblings, leaf] },
      ];
      for (const other of wrong)
        assert.notEqual(hex(rootFromPath(sha256, leaf, other)), hex(tree.root));
      assert.notEqual(hex(rootFromPath(sha256, sha256(leaf), path)), hex(tree.root));
    }
  }
});

test("repeating the last leaf changes the root", () => {
  const leaves = leavesOf(3);
  const longer = new MerkleTree(sha256, [...leaves, leaves[2]]);
  assert.notEqual(hex(new MerkleTree(sha256, leaves).root), hex(longer.root));
});
