/** Checks a replica's reply against the request that it answers. */
import { type ProofChecker, verifyBlockProof } from "./block-proof.js";
import { type ExecProof, type MerklePath, Outcome, type Reply } from "./generated/client.js";
import { type MerkleTree, rootFromPath } from "./merkle.js";
import type { Domain } from "./signed-bytes.js";
import { commandTree, type LeafRequest, requestLeaf } from "./statements.js";

/** A reply that f + 1 replicas stand behind, with all that its commands' receipts need. */
export interface ProvedReply {
  readonly request: LeafRequest;
  readonly outcome: Outcome;
  readonly commands: readonly Uint8Array[];
  /** Of the first commands; there may be fewer results than commands. */
  readonly results: readonly Uint8Array[];
  readonly failed: ReadonlySet<number>;
  /** Undefined when there are no results. */
  readonly tree: MerkleTree | undefined;
  readonly path: MerklePath;
  readonly proof: ExecProof;
}

/** `reply.request` must be the hash of a request with these fields and commands. */
export function checkReply(
  checker: ProofChecker,
  domain: Domain,
  request: LeafRequest,
  commands: readonly Uint8Array[],
  reply: Reply,
): ProvedReply | undefined {
  const { hash } = checker;
  const { outcome, results, failed, path, proof } = reply;
  if (!path || !proof || results.length > commands.length || failed.length > results.length) {
    return undefined;
  }
  const tree = results.length > 0 ? commandTree(hash, commands, results, failed) : undefined;
  if (tree && outcome !== Outcome.OUTCOME_RAN) return undefined;
  const leaf = requestLeaf(hash, request, outcome, results.length, tree?.root ?? reply.request);
  const root = rootFromPath(hash, leaf, path);
  if (!root || Buffer.compare(root, proof.resultsRoot) !== 0) return undefined;
  if (!verifyBlockProof(checker, domain, proof)) return undefined;
  return { request, outcome, commands, results, failed: new Set(failed), tree, path, proof };
}
