/** The two families of jobs that the pool takes: signatures, and the work of blocks. */
import { type BlockJob, type BlockJobResult, isBlockJob, runBlockJob } from "../core/rules/jobs.js";
import { type Crypto, type CryptoJob, type CryptoResult, runJob } from "../crypto/contract.js";

export type PoolJob = CryptoJob | BlockJob;

export type PoolResult<Job extends PoolJob = PoolJob> = Job extends BlockJob
  ? BlockJobResult<Job>
  : Job extends CryptoJob
    ? CryptoResult<Job>
    : never;

export function runPoolJob(crypto: Crypto, job: PoolJob): PoolResult {
  return isBlockJob(job) ? runBlockJob(crypto, job) : runJob(crypto, job);
}

/** Agreement waits for it, so it goes before the work that clients' requests make. */
export function isUrgent(job: PoolJob): boolean {
  return !isBlockJob(job) && job.kind !== "verify-clients";
}

const MS_PER_BYTE = 1e-6;

/** Rough times on one core. Only their proportions matter. */
export function costMsOf(job: PoolJob): number {
  switch (job.kind) {
    case "sign":
      return 0.02;
    case "sign-share":
      return 0.35;
    case "verify-group":
      return 1;
    case "verify-clients":
    case "verify-members":
      return 0.05 * job.signatures.length;
    case "verify-replicas":
      return 0.05 * job.shares.length;
    case "combine":
      return 0.1 * job.shares.length;
    case "combine-checked":
      return 1 + 0.1 * job.shares.length;
    case "check-requests":
      return 0.05 * job.count + MS_PER_BYTE * job.bundle.length;
    case "hash-answers":
      return 3 * MS_PER_BYTE * job.bundle.length;
    case "seal-changes":
      return MS_PER_BYTE * job.bytes.length;
    case "build-tree":
      return 20 * MS_PER_BYTE * job.leaves.length;
  }
}
