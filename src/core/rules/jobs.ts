/**
 * The parts of a block's work that need no state, as jobs for other threads. Each gives what the core's
 * own thread would compute, so a block is the same with a pool and without one.
 */
import type { Transferring } from "../../crypto/contract.js";
import { defined } from "../../formats/assert.js";
import { HASH_BYTES } from "../../formats/bytes.js";
import type { ClusterVersion } from "../../formats/cluster/configuration.js";
import { decode } from "../../formats/codec.js";
import { Outcome, Request, type Signed } from "../../formats/generated/client.js";
import { Results } from "../../formats/generated/state.js";
import { MerkleTree } from "../../formats/merkle.js";
import type { Domain, Hash } from "../../formats/signed-bytes.js";
import { commandTree, requestLeaf } from "../../formats/statements.js";
import { type Mark, sealChanges, type SealedChanges, type Unsorted } from "./change-tree.js";
import { CONSTANTS } from "./constants.js";
import type { RuleContext } from "./context.js";
import { type RequestTable, tabulate } from "./request-table.js";

/** Byte strings in one buffer: how many there are, where each ends, and then the strings. */
export interface Bundle extends Transferring {
  readonly bundle: Uint8Array;
}

export type BlockJob =
  /** The body and the signature of each request. */
  | (Bundle & {
      kind: "check-requests";
      count: number;
      version: ClusterVersion;
      replicas: number;
      domain: Domain;
    })
  /** The body of each request that ran, and its Results with any root. */
  | (Bundle & { kind: "hash-answers" })
  /** The bytes are lent, and come back with the result. */
  | (Unsorted & Transferring & { kind: "seal-changes"; leafBytes: number; before: Mark })
  | { kind: "build-tree"; leaves: Uint8Array };

interface JobResults {
  "check-requests": RequestTable;
  /** For each request the root of its commands' tree, and its leaf. */
  "hash-answers": Uint8Array;
  "seal-changes": SealedChanges & Transferring & Pick<Unsorted, "bytes">;
  "build-tree": { root: Uint8Array; nodes: Uint8Array };
}

export type BlockJobResult<Job extends BlockJob> = JobResults[Job["kind"]];

/** Gives `runBlockJob(crypto, job)`, later and in any order. */
export type BlockPool = <Job extends BlockJob>(
  job: Job,
  done: (result: BlockJobResult<Job>) => void,
) => void;

const KINDS: Record<BlockJob["kind"], true> = {
  "check-requests": true,
  "hash-answers": true,
  "seal-changes": true,
  "build-tree": true,
};

export function isBlockJob(job: { readonly kind: string }): job is BlockJob {
  return job.kind in KINDS;
}

export function bundleOf(parts: readonly Uint8Array[]): Bundle {
  let end = Uint32Array.BYTES_PER_ELEMENT * (1 + parts.length);
  const bundle = Buffer.allocUnsafeSlow(parts.reduce((sum, { length }) => sum + length, end));
  const words = new Uint32Array(bundle.buffer, 0, 1 + parts.length);
  words[0] = parts.length;
  parts.forEach((part, i) => {
    bundle.set(part, end);
    words[1 + i] = end += part.length;
  });
  return { bundle, transfer: [bundle.buffer] };
}

function pairsOf({ bundle }: Bundle): [Uint8Array, Uint8Array][] {
  const [count = 0] = new Uint32Array(bundle.buffer, 0, 1);
  const ends = new Uint32Array(bundle.buffer, Uint32Array.BYTES_PER_ELEMENT, count);
  const part = (i: number): Uint8Array =>
    bundle.subarray(ends[i - 1] ?? ends.byteOffset + ends.byteLength, ends[i]);
  return Array.from({ length: count / 2 }, (_, i) => [part(2 * i), part(2 * i + 1)]);
}

/** The root of the tree of a request's commands that have just run, and the request's leaf. */
export function hashAnswer(
  hash: Hash,
  request: Request,
  { results, failed }: Pick<Results, "results" | "failed">,
): [root: Uint8Array, leaf: Uint8Array] {
  const { root } = commandTree(hash, request.commands, results, failed);
  return [root, requestLeaf(hash, request, Outcome.OUTCOME_RAN, results.length, root)];
}

function hashAnswers(hash: Hash, job: Bundle): Uint8Array {
  const pairs = pairsOf(job);
  const hashes = new Uint8Array(2 * HASH_BYTES * pairs.length);
  pairs.forEach(([body, row], i) => {
    const request = defined(decode(Request, body), "a request that has run");
    const [root, leaf] = hashAnswer(hash, request, defined(decode(Results, row), "its results"));
    hashes.set(root, 2 * HASH_BYTES * i);
    hashes.set(leaf, 2 * HASH_BYTES * i + HASH_BYTES);
  });
  return hashes;
}

export function treeOf(hash: Hash, leaves: Uint8Array): MerkleTree {
  const leafAt = (i: number): Uint8Array => leaves.subarray(HASH_BYTES * i, HASH_BYTES * (i + 1));
  return new MerkleTree(
    hash,
    Array.from({ length: leaves.length / HASH_BYTES }, (_, i) => leafAt(i)),
  );
}

type JobCrypto = RuleContext["crypto"];

export function runBlockJob<Job extends BlockJob>(crypto: JobCrypto, job: Job): BlockJobResult<Job>;
export function runBlockJob(crypto: JobCrypto, job: BlockJob): BlockJobResult<BlockJob> {
  switch (job.kind) {
    case "check-requests": {
      const requests = pairsOf(job).map(([body, signature]): Signed => ({ body, signature }));
      return tabulate({ ...job, constants: CONSTANTS[job.version], crypto }, requests);
    }
    case "hash-answers":
      return hashAnswers(crypto.hash, job);
    case "seal-changes": {
      const { records, history } = sealChanges(crypto.hash, job.leafBytes, job.before, job);
      const owned = records.length === records.buffer.byteLength ? [records.buffer] : [];
      const transfer = [job.bytes.buffer, ...owned] as ArrayBuffer[];
      return { records, history, bytes: job.bytes, transfer };
    }
    case "build-tree": {
      const tree = treeOf(crypto.hash, job.leaves);
      return { root: tree.root, nodes: tree.pack() };
    }
  }
}
