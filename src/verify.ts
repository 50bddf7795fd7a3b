/** `destiny-bft/verify`: checks receipts with no native code and nothing from Node. */
import { bls12_381 } from "@noble/curves/bls12-381.js";
import { ed25519 } from "@noble/curves/ed25519.js";
import { bytesToNumberLE, equalBytes } from "@noble/curves/utils.js";
import { sha256, sha512 } from "@noble/hashes/sha2.js";
import { bytesToHex, concatBytes } from "@noble/hashes/utils.js";
import { listedSignersOf } from "./formats/block-proof.js";
import { parseCluster } from "./formats/cluster/cluster.js";
import { warnOfUnknownOptions } from "./formats/options.js";
import { checkReceipt, type VerifiedReceipt } from "./formats/receipt.js";

export {
  type AnyReceipt,
  type ListedReceipt,
  type Receipt,
  ReceiptError,
  type VerifiedReceipt,
} from "./formats/receipt.js";
export { ConfigError } from "./formats/cluster/config-error.js";

const CIPHERSUITE = "BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_POP_";

function verifyBls(publicKey: Uint8Array, message: Uint8Array, signature: Uint8Array): boolean {
  const { longSignatures: bls, G1 } = bls12_381;
  try {
    const key = G1.Point.fromBytes(publicKey);
    const point = bls.Signature.fromBytes(signature);
    // As blst does, refuse the identity and any second encoding of a point.
    if (key.is0() || point.is0()) return false;
    if (bytesToHex(bls.Signature.toBytes(point)) !== bytesToHex(signature)) return false;
    return bls.verify(point, bls.hash(message, CIPHERSUITE), key);
  } catch {
    return false;
  }
}

/**
 * Gives libsodium's verdict, which replicas and clients go by. The library's own check multiplies by
 * the cofactor, and so accepts signatures that a faulty signer can make and libsodium refuses.
 */
function verifyEd25519(publicKey: Uint8Array, message: Uint8Array, signature: Uint8Array): boolean {
  const { Point } = ed25519;
  try {
    if (!ed25519.verify(signature, message, publicKey, { zip215: false })) return false;
    const [r, s] = [signature.subarray(0, 32), signature.subarray(32)];
    const k = Point.Fn.create(bytesToNumberLE(sha512(concatBytes(r, publicKey, message))));
    const expected = Point.BASE.multiplyUnsafe(bytesToNumberLE(s)).subtract(
      Point.fromBytes(publicKey).multiplyUnsafe(k),
    );
    return !expected.isSmallOrder() && equalBytes(expected.toBytes(), r);
  } catch {
    return false;
  }
}

/**
 * Checks a receipt offline, and gives what it proves. Throws `ReceiptError` if it proves nothing.
 * `cluster` is the cluster file's parsed JSON.
 */
export function verifyReceipt(receipt: unknown, cluster: object): VerifiedReceipt;
export function verifyReceipt(
  receipt: unknown,
  cluster: object,
  options?: unknown,
): VerifiedReceipt {
  warnOfUnknownOptions("verifyReceipt", options, []);
  const parsed = parseCluster(cluster);
  return checkReceipt(receipt, parsed, {
    hash: sha256,
    verifyProof: (message, signature) => verifyBls(parsed.groupKeys.execution, message, signature),
    listedSigners: listedSignersOf(parsed, parsed.replicas.length),
    verifyReplica(replica, message, signature) {
      const key = parsed.replicas[replica]?.identityKey;
      return key !== undefined && verifyEd25519(key, message, signature);
    },
  });
}
