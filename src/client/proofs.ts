/** Checks block proofs with native code, and remembers the good ones for the whole process. */
import { blsVerifier } from "../crypto/bls.js";
import { clientVerifier } from "../crypto/client-verifier.js";
import { sha256 } from "../crypto/sha256.js";
import { loadCluster } from "../files/json.js";
import { listedSignersOf, type ProofChecker } from "../formats/block-proof.js";
import { toKey } from "../formats/bytes.js";
import type { Cluster } from "../formats/cluster/cluster.js";
import { warnOfUnknownOptions } from "../formats/options.js";
import { checkReceipt, type VerifiedReceipt } from "../formats/receipt.js";

/** Clients in one process get their replies from the same few recent blocks. */
const PROOFS_MAX = 256;
const CLUSTERS_MAX = 16;

const checkers = new Map<string, ProofChecker>();

function dropOldest(keys: Map<string, unknown>, sizeMax: number): void {
  if (keys.size > sizeMax) keys.delete(keys.keys().next().value as string);
}

type Verify = (message: Uint8Array, signature: Uint8Array) => boolean;

function remembering(verify: Verify): Verify {
  /** The signature of each block's signed bytes. */
  const proofs = new Map<string, string>();
  return (message, signature) => {
    const block = toKey(message);
    if (proofs.get(block) === toKey(signature)) return true;
    if (!verify(message, signature)) return false;
    dropOldest(proofs.set(block, toKey(signature)), PROOFS_MAX);
    return true;
  };
}

/** @internal */
export function proofChecker(cluster: Cluster): ProofChecker {
  const { fingerprint, groupKeys, replicas } = cluster;
  const known = checkers.get(fingerprint);
  if (known) return known;
  // Each signer apart, since two coordinators may list different ones for a block.
  const signers = replicas.map(({ identityKey }) => remembering(clientVerifier(identityKey)));
  const checker: ProofChecker = {
    hash: sha256,
    listedSigners: listedSignersOf(cluster, replicas.length),
    verifyProof: remembering(blsVerifier(groupKeys.execution)),
    verifyReplica: (replica, message, signature) => signers[replica]?.(message, signature) ?? false,
  };
  dropOldest(checkers.set(fingerprint, checker), CLUSTERS_MAX);
  return checker;
}

/**
 * Checks a receipt offline, and gives what it proves. Throws `ReceiptError` if it proves nothing.
 * `cluster` is the cluster file's path or its parsed JSON.
 */
export function verifyReceipt(receipt: unknown, cluster: string | object): VerifiedReceipt;
export function verifyReceipt(
  receipt: unknown,
  cluster: string | object,
  options?: unknown,
): VerifiedReceipt {
  warnOfUnknownOptions("verifyReceipt", options, []);
  const loaded = loadCluster(cluster);
  return checkReceipt(receipt, loaded, proofChecker(loaded));
}
