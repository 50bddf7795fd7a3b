/**
 * What clients sign and what an ExecProof covers. Runs in a browser.
 *
 * A block's tree has one leaf per request. That leaf holds the root of the request's own tree,
 * which has one leaf per command that ran.
 */
import { equalBytes } from "./bytes.js";
import type { ExecProof, Outcome, Request } from "./generated/client.js";
import { MerkleTree } from "./merkle.js";
import { type Domain, type Hash, packFields, signedBytes } from "./signed-bytes.js";

/** `digest` is the hash of the encoded Request or Assign. */
export function clientBytes(
  domain: Domain,
  purpose: "request" | "assign",
  digest: Uint8Array,
): Uint8Array {
  return signedBytes(domain, purpose, digest);
}

export type BlockStatement = Pick<ExecProof, "height" | "resultsRoot" | "digest">;

export function blockBytes(domain: Domain, block: BlockStatement): Uint8Array {
  return signedBytes(domain, "block", block.height, block.resultsRoot, block.digest);
}

export function sameStatement(a: BlockStatement, b: BlockStatement): boolean {
  return equalBytes(a.resultsRoot, b.resultsRoot) && equalBytes(a.digest, b.digest);
}

const LEAF_HEADER_BYTES = 6;
const scratch = new Uint8Array(64 * 1024);

/** Hashes 0x00, 1 if it failed or else 0, the command's 4-byte length, the command, the result. */
export function commandLeaf(
  hash: Hash,
  command: Uint8Array,
  result: Uint8Array,
  failed: boolean,
): Uint8Array {
  const length = LEAF_HEADER_BYTES + command.length + result.length;
  const out = length <= scratch.length ? scratch.subarray(0, length) : new Uint8Array(length);
  out[1] = failed ? 1 : 0;
  for (let i = 0; i < 4; i++) out[2 + i] = command.length >>> (24 - 8 * i);
  out.set(command, LEAF_HEADER_BYTES);
  out.set(result, LEAF_HEADER_BYTES + command.length);
  return hash(out);
}

/** The tree over the first `results.length` commands, which must not outnumber the commands. */
export function commandTree(
  hash: Hash,
  commands: readonly Uint8Array[],
  results: readonly Uint8Array[],
  failed: readonly number[],
): MerkleTree {
  const failures = new Set(failed);
  const leaves = results.map((result, i) =>
    commandLeaf(hash, commands[i] as Uint8Array, result, failures.has(i)),
  );
  return new MerkleTree(hash, leaves);
}

export type LeafRequest = Pick<Request, "key" | "nonce" | "openedAt" | "first" | "target">;

/** `content` is the root of the command tree or, when `results` is 0, the request's hash. */
export function requestLeaf(
  hash: Hash,
  { key, nonce, openedAt, first, target }: LeafRequest,
  outcome: Outcome,
  results: number,
  content: Uint8Array,
): Uint8Array {
  return hash(packFields("\x02", [key, nonce, openedAt, first, target, outcome, results, content]));
}
