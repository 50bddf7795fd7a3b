/** Checks block proofs with native code, and remembers the good ones for the whole process. */
import { blsVerifier } from "../crypto/bls.js";
import { sha256 } from "../crypto/sha256.js";
import { loadCluster } from "../files/json.js";
import { toKey } from "../formats/bytes.js";
import type { Cluster } from "../formats/cluster/cluster.js";
import { warnOfUnknownOptions } from "../formats/options.js";
import type { ProofChecker } from "../formats/proved-reply.js";
import { checkReceipt, type VerifiedReceipt } from "../formats/receipt.js";

/** Clients in one process get their replies from the same few recent blocks. */
const PROOFS_MAX = 256;
const CLUSTERS_MAX = 16;

const checkers = new Map<string, ProofChecker>();

function dropOldest(keys: Map<string, unknown>, sizeMax: number): void {
  if (keys.size > sizeMax) keys.delete(keys.keys().next().value as string);
}

/** @internal */
export function proofChecker({ fingerprint, groupKeys }: Cluster): ProofChecker {
  const known = checkers.get(fingerprint);
  if (known) return known;
  const verify = blsVerifier(groupKeys.execution);
  /** The signature of each block's signed bytes. */
  const proofs = new Map<string, string>();
  const checker: ProofChecker = {
    hash: sha256,
    verifyProof(message, signature) {
      const block = toKey(message);
      if (proofs.get(block) === toKey(signature)) return true;
      if (!verify(message, signature)) return false;
      dropOldest(proofs.set(block, toKey(signature)), PROOFS_MAX);
      return true;
    },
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
