/** The two kinds of proof of a block, and what makes each valid. Runs in a browser. */
import { BinaryWriter } from "@bufbuild/protobuf/wire";
import type { ClusterVersion } from "./cluster/configuration.js";
import type { Schema } from "./codec.js";
import { type ExecProof, Request } from "./generated/client.js";
import type { ProofKind } from "./proof-kind.js";
import { type Protocol, sizesOf } from "./protocols.js";
import { type Domain, type Hash, signedBytes } from "./signed-bytes.js";
import { blockBytes, type BlockStatement } from "./statements.js";

/** Checking this many signatures takes about as long as one pairing. */
export const LISTED_SIGNERS_MAX = 16;
export const LISTED_SIGNATURE_BYTES = 64;

/** A cluster's public keys. No input makes a check throw. */
export interface ProofChecker {
  readonly hash: Hash;
  /** What `listedSignersOf` gives for the cluster. */
  readonly listedSigners: number;
  /** Checks a signature under the cluster's execution key. */
  verifyProof(message: Uint8Array, signature: Uint8Array): boolean;
  /** Checks a signature under a replica's identity key. */
  verifyReplica(replica: number, message: Uint8Array, signature: Uint8Array): boolean;
}

/** One replica's part of a listed proof. */
export interface ListedSignature {
  readonly replica: number;
  readonly share: Uint8Array;
}

/** How many signatures a listed proof has: f + 1, or 0 if the cluster cannot list. */
export function listedSignersOf(
  { version, protocol }: { readonly version: ClusterVersion; readonly protocol: Protocol },
  replicas: number,
): number {
  const signers = sizesOf(protocol, replicas).faults + 1;
  return version >= 2 && signers <= LISTED_SIGNERS_MAX ? signers : 0;
}

export function kindOf({ listed }: { readonly listed?: unknown }): ProofKind {
  return listed ? "listed" : "threshold";
}

/** What a replica signs for a proof of this kind. */
export function provedBytes(domain: Domain, kind: ProofKind, block: BlockStatement): Uint8Array {
  if (kind === "threshold") return blockBytes(domain, block);
  return signedBytes(domain, "listed-block", block.height, block.resultsRoot, block.digest);
}

/** Takes a listed proof apart. Undefined unless it has exactly `count` signers, in rising order. */
export function listedSignatures(
  { listed, signature }: ExecProof,
  count: number,
): ListedSignature[] | undefined {
  const ids = listed?.ids ?? [];
  const sized = ids.length === count && signature.length === count * LISTED_SIGNATURE_BYTES;
  if (count === 0 || !sized || ids.some((id, i) => id <= (ids[i - 1] ?? -1))) return undefined;
  return ids.map((replica, i) => ({
    replica,
    share: signature.subarray(i * LISTED_SIGNATURE_BYTES, (i + 1) * LISTED_SIGNATURE_BYTES),
  }));
}

/** The inverse of `listedSignatures`. Each signature must have its full length. */
export function listSignatures(
  signatures: readonly ListedSignature[],
): Pick<ExecProof, "listed" | "signature"> {
  const sorted = [...signatures].sort((a, b) => a.replica - b.replica);
  const signature = new Uint8Array(sorted.length * LISTED_SIGNATURE_BYTES);
  sorted.forEach(({ share }, i) => signature.set(share, i * LISTED_SIGNATURE_BYTES));
  return { signature, listed: { ids: sorted.map(({ replica }) => replica) } };
}

/** Whether f + 1 replicas stand behind the block, by a proof of either kind. */
export function verifyBlockProof(checker: ProofChecker, domain: Domain, proof: ExecProof): boolean {
  const message = provedBytes(domain, kindOf(proof), proof);
  if (!proof.listed) return checker.verifyProof(message, proof.signature);
  const signatures = listedSignatures(proof, checker.listedSigners);
  return signatures?.every((s) => checker.verifyReplica(s.replica, message, s.share)) ?? false;
}

/** The tag of a Request's field 9, as a number. */
const WISH_TAG = 9 << 3;

/**
 * A request that asks for a listed proof. Every replica reads the wish from the log, and no
 * coordinator can alter it. It is kept out of the schema, so the block rules parse what they did.
 */
export const ListedRequest: Schema<Request> = {
  encode: (request, writer = new BinaryWriter()) =>
    Request.encode(request, writer.uint32(WISH_TAG).bool(true)),
  decode: (input, length) => Request.decode(input, length),
};

/** The kind of proof that an encoded request gets from a cluster with these `listedSigners`. */
export function kindWished(body: Uint8Array, listedSigners: number): ProofKind {
  return listedSigners > 0 && body[0] === WISH_TAG && body[1] === 1 ? "listed" : "threshold";
}
