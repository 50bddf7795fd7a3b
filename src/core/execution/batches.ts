import type { Env } from "../env.js";
import type { ParsedRequest } from "../rules/requests.js";

/** The signatures that this replica checked when it admitted their requests. */
export interface CheckedSignatures {
  hasChecked(request: ParsedRequest): boolean;
}

/** A committed payload's requests, once their signatures have been checked. */
export interface CheckedBatch {
  requests: ParsedRequest[] | undefined;
}

/** Large batches are split so that several threads can check them. */
const SIGNATURES_PER_JOB = 64;

/** D10 (any bytes): a badly signed request is left out, the same way on every replica. */
export function checkBatch(
  env: Env<"offload">,
  payload: Uint8Array,
  known: CheckedSignatures,
): CheckedBatch {
  const parsed = env.blockRules.parseBatch(payload);
  const unchecked = parsed.filter((request) => !known.hasChecked(request));
  if (unchecked.length === 0) return { requests: parsed };

  const batch: CheckedBatch = { requests: undefined };
  const bad = new Set<ParsedRequest>();
  let jobsLeft = Math.ceil(unchecked.length / SIGNATURES_PER_JOB);
  for (let start = 0; start < unchecked.length; start += SIGNATURES_PER_JOB) {
    const part = unchecked.slice(start, start + SIGNATURES_PER_JOB);
    const signatures = part.map((request) => env.blockRules.signatureOf(request));
    env.offload({ kind: "verify-clients", signatures }, (verdicts) => {
      for (const [i, request] of part.entries()) if (!verdicts[i]) bad.add(request);
      if (--jobsLeft === 0) batch.requests = parsed.filter((request) => !bad.has(request));
      env.wake();
    });
  }
  return batch;
}
